"""`vdenoise bench`."""

from __future__ import annotations

import csv as csv_format
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from vdenoise.cli import console, flags, plots
from vdenoise.cli.flags import option
from vdenoise.errors import UsageError, require_choice
from vdenoise.files import atomic, check_output
from vdenoise.options import Options
from vdenoise.process import limit_opencv

if TYPE_CHECKING:
    from vdenoise.bench.runner import BenchEntry

EXAMPLES = flags.examples(
    "vdenoise bench --dataset set8 --model all", "vdenoise bench --dataset clips/ --noise camera --peers"
)
_COLUMNS = {
    "noise": ("noise", "{}"),
    "model": ("model", "{}"),
    "psnr": ("PSNR", "{:.2f}"),
    "ssim": ("SSIM", "{:.4f}"),
    "flicker": ("flicker", "{:.2f}"),
    "vmaf": ("VMAF", "{:.1f}"),
    "fps": ("frames/s", "{:.1f}"),
    "peak_memory_mb": ("peak MB", "{:.0f}"),
    "macs_per_pixel": ("MACs/pixel", "{:,.0f}"),
    "mean_iterations": ("iterations", "{:.1f}"),
    "published_psnr": ("published", "{:.2f}"),
}
_SIZES = {"540p": (540, 960), "720p": (720, 1280), "1080p": (1080, 1920), "4k": (2160, 3840)}


@flags.takes_options("weights", "device", "precision", "threads")
def bench(
    *,
    dataset: Annotated[
        str | None,
        option("Score on this footage: set8, davis, derf, crvd, synthetic (the default), or a folder.", metavar="NAME"),
    ] = None,
    data_dir: Annotated[
        Path | None, option("Read the data set from this folder instead of downloading it.", metavar="DIR")
    ] = None,
    model: Annotated[
        list[str] | None,
        option(
            "Score this network, or all; by default swift. It can be repeated.",
            metavar="NAME",
        ),
    ] = None,
    preset: Annotated[
        list[str] | None,
        option("Score this preset of swift: fast, balanced or best. It can be repeated.", metavar="NAME"),
    ] = None,
    sigma: Annotated[
        list[float] | None,
        option("Add Gaussian noise of this sigma. It can be repeated; by default 10, 20, 30, 40 and 50.", metavar="X"),
    ] = None,
    noise: Annotated[
        list[str] | None,
        option(
            "Add this kind of noise, such as camera, compressed, mottled, uneven or poisson:8. It can be repeated.",
            metavar="KIND",
        ),
    ] = None,
    frames: Annotated[int, option("Score this many frames of each sequence (default 85).", min=1, metavar="N")] = 85,
    seed: Annotated[int, option("Seed the random noise with this number (default 0).", min=0, metavar="N")] = 0,
    peers: Annotated[bool, option("Also run ffmpeg's denoisers, with 8-bit input for all.", "--peers")] = False,
    vmaf: Annotated[bool, option("Also measure VMAF.", "--vmaf")] = False,
    mf2f: Annotated[bool, option("Also score each model with online MF2F.", "--mf2f", panel="Adapting")] = False,
    mf2f_offline: Annotated[
        bool, option("Also score each model after offline MF2F.", "--mf2f-offline", panel="Adapting")
    ] = False,
    tune: Annotated[
        str, option("With --mf2f, what it learns: weights (the default), sigma, levels or map.", metavar="WHAT")
    ] = "weights",
    early_exit: Annotated[bool, option("Also score cascade with its early exit.", "--early-exit")] = False,
    speed: Annotated[
        list[str] | None,
        option("Score nothing, and time each stage at 540p, 720p, 1080p or 4k. It can be repeated.", metavar="SIZE"),
    ] = None,
    csv: Annotated[
        Path | None, option("Write the score of each model, sequence and noise to this CSV file.", metavar="FILE")
    ] = None,
    plot: Annotated[Path | None, option("Draw quality against speed into this image.", metavar="FILE")] = None,
    options: Options,
    quiet: flags.Quiet = False,
    json: flags.Json = False,
) -> None:
    """Score models on clean footage under added noise, by the papers' protocol."""
    from vdenoise.bench.cases import noise_names
    from vdenoise.data.datasets import KNOWN, open_dataset

    limit_opencv(options.threads)
    named = _models(model or [], preset or [], options)
    if speed:
        _speed(named, speed, frames, json=json)
        return
    noises = noise_names(noise or [], sigma or [])
    if plot:
        plots.check_plot(plot)
    if csv:
        check_output(csv, overwrite=True)
    with console.download_bar(quiet=quiet) as on_download:
        data = open_dataset(dataset or str(data_dir or "synthetic"), data_dir, on_download)

    from vdenoise.bench.published import published_table
    from vdenoise.bench.runner import Benchmark

    entries = _entries(named, tune, online=mf2f, offline=mf2f_offline, early_exit=early_exit)
    benchmark = Benchmark(data, noises, entries, frames=frames, seed=seed, peers=peers, vmaf=vmaf)
    rows = []
    with console.progress_bar(data.name, "runs", quiet=quiet) as bar:
        for row in benchmark.rows():
            rows.append(row)
            bar(len(rows), benchmark.row_count())
    means = benchmark.means(rows)
    shortfalls = benchmark.shortfalls() if data.name in KNOWN else []
    papers = published_table(data.name, [mean["noise"] for mean in means])
    if shortfalls:
        console.show_notice(
            f"these figures are not comparable with the published mean of {data.name}: {'; '.join(shortfalls)}."
        )
    if csv:
        _write_csv(csv, rows)
    if plot:
        plots.plot_quality(means, plot)
    if json:
        comparable = data.name in KNOWN and not shortfalls
        console.print_json(
            {"dataset": data.name, "comparable": comparable, "results": rows, "means": means, "published": papers}
        )
        return
    shown = {key: column for key, column in _COLUMNS.items() if any(key in mean for mean in means)}
    cells = ([form.format(mean[key]) if key in mean else None for key, (_, form) in shown.items()] for mean in means)
    console.print_table(
        (title for title, _ in shown.values()), cells, f"{data.name}: mean of {len(data.sequences)} sequences"
    )
    if papers:
        models = list(dict.fromkeys(name for figures in papers.values() for name in figures))
        table = ([noise, *(f"{row[m]:.2f}" if m in row else None for m in models)] for noise, row in papers.items())
        console.print_table(["noise", *models], table, "PSNR as published, at full size")


def _models(models: list[str], presets: list[str], options: Options) -> dict[str, Options]:
    """The options of each model asked for, under its name in the results."""
    from vdenoise.weights.manifest import manifest

    if presets and models and not {"swift", "all"} & set(models):
        raise UsageError("--preset is for swift.")
    named = {}
    wanted: list[str | None] = [*(manifest() if "all" in models else models)]
    for model in wanted or [None]:
        require_choice("model", model or "swift", manifest())
        for preset in presets if presets and model in (None, "swift") else [None]:
            variant = preset or (options.weights and Path(options.weights).stem)
            name = "/".join(filter(None, [model or (None if options.weights else "swift"), variant]))
            named[name] = replace(options, model=model, preset=preset)
    return named


def _entries(
    named: dict[str, Options], tune: str, *, online: bool, offline: bool, early_exit: bool
) -> list[BenchEntry]:
    from vdenoise.adapt.offline import Plan
    from vdenoise.bench.runner import BenchEntry
    from vdenoise.jobs.loading import make_pipeline
    from vdenoise.pipeline.stream import FramePipeline
    from vdenoise.weights.store import choose_weights

    def pipeline(options: Options, bayer: bool) -> FramePipeline:
        return make_pipeline(options, bayer=bayer)

    entries, exits = [], False
    for name, options in named.items():
        with console.download_bar() as on_download:
            has_exit = choose_weights(options, on_download=on_download).load().spec.uncertainty
        entries.append(BenchEntry(name, partial(pipeline, options)))
        if early_exit and has_exit:
            exits = True
            entries.append(BenchEntry(f"{name} early exit", partial(pipeline, replace(options, early_exit=True))))
        if online:
            entries.append(BenchEntry(f"{name} online", partial(pipeline, replace(options, mf2f=True, tune=tune))))
        if offline:
            entries.append(
                BenchEntry(f"{name} offline", partial(pipeline, replace(options, mf2f=True, tune=tune)), Plan(tune))
            )
    if early_exit and not exits:
        raise UsageError("--early-exit needs --model cascade.")
    return entries


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    with atomic(path) as hidden, hidden.open("w", newline="", encoding="utf-8", errors="surrogateescape") as file:
        writer = csv_format.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows({key: _as_text(cell) for key, cell in row.items()} for row in rows)


def _as_text(cell: object) -> object:
    """A spreadsheet takes text that begins like a formula for one, unless an apostrophe comes first."""
    is_formula = isinstance(cell, str) and (cell.startswith(("\t", "\r")) or cell.lstrip().startswith(tuple("=+-@")))
    return f"'{cell}" if is_formula else cell


def _speed(named: dict[str, Options], sizes: list[str], frames: int, *, json: bool) -> None:
    for size in sizes:
        require_choice("size", size.lower(), _SIZES)

    from vdenoise.bench.speed import measure_speed
    from vdenoise.jobs.run import Runner

    results: list[dict[str, Any]] = []
    for (name, options), size in product(named.items(), sizes):
        runner = Runner(options, may_spawn=True)
        pipeline = runner.pipeline(runner.weights())
        where = {"model": name, "device": str(pipeline.device), "precision": pipeline.precision}
        results.append(where | measure_speed(pipeline, _SIZES[size.lower()], frames, runner.run))
    if json:
        console.print_json({"results": results})
        return
    flat = [dict(_flattened(result)) for result in results]
    keys = dict.fromkeys(key for result in flat for key in result if key != "model")
    rows = ([key, *(result.get(key) for result in flat)] for key in keys)
    console.print_table(["", *(result["model"] for result in results)], rows)


def _flattened(result: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in result.items():
        name = prefix + key.replace("_", " ")
        yield from _flattened(value, f"{name}: ") if isinstance(value, dict) else [(name, value)]
