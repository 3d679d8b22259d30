"""`vdenoise train`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from vdenoise.cli import console, flags
from vdenoise.cli.flags import option
from vdenoise.errors import UsageError, ignore, require_choice
from vdenoise.options import Options

EXAMPLES = flags.examples(
    "vdenoise train --data photos/ --init balanced --minutes 30 -o mine.safetensors",
    "vdenoise train --recipe fastdvdnet-paper --data DAVIS/ --workers 8",
)
_RECIPE = "Changes to the recipe"


@flags.takes_options("device", "precision", "threads")
def train(
    *,
    data: Annotated[
        Path,
        option(
            "Train on this folder: photos, videos, folders of frames, clean/ beside degraded/, or CRVD.", metavar="DIR"
        ),
    ],
    model: Annotated[
        str | None, option("Train this network, by its own recipe; by default swift.", metavar="NAME")
    ] = None,
    recipe: Annotated[
        str | None,
        option(
            "Follow this TOML file, or a shipped recipe such as stbn-paper; by default the model's own.",
            metavar="RECIPE",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        option("Write the best weights to this file (default MODEL.safetensors).", "--output", "-o", metavar="WEIGHTS"),
    ] = None,
    config: Annotated[
        str | None, option("Build this size of the model, such as compact or paper.", panel=_RECIPE, metavar="NAME")
    ] = None,
    init: Annotated[
        str | None, option("Start from these weights instead of random ones.", panel=_RECIPE, metavar="WEIGHTS")
    ] = None,
    noise: Annotated[
        str | None,
        option(
            "Degrade the clips with this noise, such as mix, white, raw or gaussian:25.", panel=_RECIPE, metavar="KIND"
        ),
    ] = None,
    steps: Annotated[int | None, option("Train for this many steps.", panel=_RECIPE, min=1, metavar="N")] = None,
    minutes: Annotated[
        float | None, option("Fit the whole schedule into this many minutes.", panel=_RECIPE, min=0.001, metavar="X")
    ] = None,
    batch: Annotated[
        int | None, option("Take this many clips in each step, in each process.", panel=_RECIPE, min=1, metavar="N")
    ] = None,
    crop: Annotated[
        int | None, option("Train on crops of this many pixels a side.", panel=_RECIPE, min=8, metavar="N")
    ] = None,
    learning_rate: Annotated[
        float | None,
        option("Set the peak of the learning rate's schedule.", "--learning-rate", "--lr", panel=_RECIPE, metavar="X"),
    ] = None,
    seed: Annotated[
        int | None,
        option("Seed the starting weights and the data with this number.", panel=_RECIPE, min=0, metavar="N"),
    ] = None,
    changes: Annotated[
        list[str] | None,
        option("Change any other key of the recipe. It can be repeated.", "--set", panel=_RECIPE, metavar="KEY=VALUE"),
    ] = None,
    restart: Annotated[bool, option("Start afresh instead of resuming.", "--restart", "--overwrite", "-y")] = False,
    pool_dir: Annotated[
        Path | None,
        option("Keep prepared clips in this folder, to share them between runs.", panel="Machine", metavar="DIR"),
    ] = None,
    workers: Annotated[
        int | None,
        option(
            "Prepare clips in this many further processes; by default none on a CPU, and up to 12 for a GPU.",
            panel="Machine",
            min=0,
            metavar="N",
        ),
    ] = None,
    options: Options,
    quiet: flags.Quiet = False,
    json: flags.Json = False,
) -> None:
    """Train a model on clean footage. If it is interrupted, the same command resumes it."""
    from vdenoise.models.table import MODELS
    from vdenoise.training.recipe import read_recipe, shipped_recipes, with_settings, with_table

    require_choice("model", model or "swift", MODELS)
    own = f"{model or 'swift'}-{config}"
    chosen = read_recipe(recipe or (own if own in shipped_recipes() else model or "swift"))
    if recipe and model and model != chosen.model:
        raise UsageError(f"the recipe {recipe} is for {chosen.model}, not {model}.")
    chosen = with_settings(chosen, changes or [])
    shapes = {name: value for name, value in (("batch", batch), ("crop", crop)) if value}
    given: dict[str, Any] = {
        "config": config,
        "init": init,
        "noise": noise,
        "minutes": minutes,
        "learning_rate": learning_rate,
        "seed": seed,
    }
    given["phases"] = [asdict(phase) | shapes for phase in chosen.phases]
    given["steps"] = steps or (10**9 if minutes else None)
    chosen = with_table(chosen, {name: value for name, value in given.items() if value is not None}, "the options")

    from vdenoise.backends.device import set_threads
    from vdenoise.training import setup as job
    from vdenoise.training.ranks import join_ranks
    from vdenoise.training.trainer import Paths

    set_threads(options.threads)
    paths = Paths(output or Path(f"{chosen.model}.safetensors"), pool_dir)
    with (
        join_ranks(options.device, options.precision, console.show_notice) as ranks,
        console.progress_bar("training", "%", quiet=quiet or ranks.rank > 0) as bar,
    ):
        position = job.train(
            chosen,
            data,
            paths,
            ranks,
            restart=restart,
            workers=workers,
            notify=ignore if ranks.rank else console.say,
            on_step=lambda share, loss: bar(100 * share, 100),
        )
    if json and not ranks.rank:
        console.print_json({"output": str(paths.weights), "log": str(paths.log), **asdict(position)})
    elif not (quiet or ranks.rank):
        console.say(f"{paths.weights}: {position.best_psnr:.2f} dB on held-out clips. The log is {paths.log}.")
