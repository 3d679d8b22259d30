"""PSNR as the papers report it, for their full-size networks. None of it was measured here."""

from __future__ import annotations

_SIGMAS = ("gaussian:10", "gaussian:20", "gaussian:30", "gaussian:40", "gaussian:50")
_ISOS = ("ISO1600", "ISO3200", "ISO6400", "ISO12800", "ISO25600")
_TABLES = {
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
}


def published(dataset: str, noise: str) -> dict[str, float]:
    """Each paper's figure for this data set and noise, if it gives one."""
    noises, figures = _TABLES.get(dataset, ((), {}))
    return {model: values[noises.index(noise)] for model, values in figures.items()} if noise in noises else {}
