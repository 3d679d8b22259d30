"""PSNR as the papers report it, for their full-size networks. None of it was measured here."""

from __future__ import annotations

_SIGMAS = ("gaussian:10", "gaussian:20", "gaussian:30", "gaussian:40", "gaussian:50")
_ISOS = ("ISO1600", "ISO3200", "ISO6400", "ISO12800", "ISO25600")
_TABLES: dict[str, tuple[tuple[str, ...], dict[str, tuple[float, ...]]]] = {
    "set8": (
        _SIGMAS,
        {
            "stbn": (37.24, 34.41, 32.76, 31.57, 30.62),
            "fastdvdnet": (36.44, 33.43, 31.68, 30.46, 29.53),
            "ivdnet": (36.62, 33.95, 32.27, 31.04, 30.06),
            "ncfl": (37.17, 34.22, 32.57, 31.39, 30.45),
        },
    ),
    "davis": (
        _SIGMAS,
        {
            "stbn": (40.35, 37.67, 36.00, 34.73, 33.70),
            "fastdvdnet": (38.71, 35.77, 34.04, 32.82, 31.86),
            "ivdnet": (39.88, 36.82, 34.96, 33.58, 32.47),
            "ncfl": (39.67, 36.78, 35.24, 34.06, 33.11),
        },
    ),
    "crvd": (_ISOS, {"stbn": (49.27, 47.58, 45.75, 43.36, 42.91)}),
    # The MF2F paper's table 2. Its plain FastDVDnet was trained with supervision on each noise.
    "derf": (
        ("gaussian:20", "gaussian:40", "poisson:1", "poisson:8", "box:3:40", "box:5:65", "demosaicked:4"),
        {
            "fastdvdnet": (36.96, 34.00, 40.45, 36.00, 35.42, 34.78, 34.85),
            "fastdvdnet online": (37.32, 34.24, 40.39, 35.57, 35.51, 34.29, 34.75),
            "fastdvdnet offline": (37.48, 34.27, 40.51, 35.68, 35.60, 34.35, 34.81),
        },
    ),
}
_OVERALL = {
    "crvd": {
        # FastDVDnet's is from the NCFL paper's table 2.
        "all ISOs": {"stbn": 45.77, "fastdvdnet": 44.30, "ncfl": 44.72},
        "all ISOs, in sRGB": {"cascade": 39.62},
    }
}


def published(dataset: str, noise: str) -> dict[str, float]:
    """Each paper's figure for this data set and noise, if it gives one."""
    noises, figures = _TABLES.get(dataset, ((), {}))
    return {model: values[noises.index(noise)] for model, values in figures.items()} if noise in noises else {}


def published_table(dataset: str, noises: list[str]) -> dict[str, dict[str, float]]:
    """The figures for each of `noises` that has any, and those that the papers give only for the whole data set."""
    return {noise: figures for noise in noises if (figures := published(dataset, noise))} | _OVERALL.get(dataset, {})
