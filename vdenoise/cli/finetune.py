"""`vdenoise finetune`."""

from __future__ import annotations

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from vdenoise.cli import console, flags
from vdenoise.cli.flags import option
from vdenoise.errors import UsageError
from vdenoise.options import Options, Scope

EXAMPLES = flags.examples(
    "vdenoise finetune --mf2f noisy.mp4", "vdenoise run noisy.mp4 out.mp4 --weights noisy.mf2f.safetensors"
)


@flags.takes_options(
    "model",
    "weights",
    "preset",
    "sigma",
    "salvage",
    "stream",
    "bayer",
    "black_level",
    "white_level",
    "mf2f",
    "tune",
    "flow",
    "paper",
    "device",
    "threads",
    "overwrite",
)
def finetune(
    source: Annotated[
        Path, typer.Argument(metavar="IN", help="What to learn from: a noisy video, images or raw frames.")
    ],
    options: Options,
    blind_spot: Annotated[
        bool, option("Learn from neighbouring pixels. This needs stbn and white noise.", "--blind-spot")
    ] = False,
    output: Annotated[
        Path | None,
        option("Write the weights to this file; by default beside IN.", "--output", "-o", metavar="WEIGHTS"),
    ] = None,
    steps: Annotated[
        int | None,
        option("Train for this many steps (default 200, or 400 for a map).", panel="Adapting", min=1, metavar="N"),
    ] = None,
    minutes: Annotated[
        float | None,
        option("Train for this many minutes instead of a number of steps.", panel="Adapting", min=0.001, metavar="X"),
    ] = None,
    save_map: Annotated[
        Path | None, option("With --tune map, draw the map into this image.", panel="Adapting", metavar="FILE")
    ] = None,
    from_scratch: Annotated[
        bool, option("With --blind-spot, start from random weights.", "--from-scratch", panel="Adapting")
    ] = False,
    quiet: flags.Quiet = False,
    json: flags.Json = False,
) -> None:
    """Adapt a model to one noisy video, with no clean reference.

    The starting weights are kept unless frames held out show a real gain. Ctrl-C keeps the best so far.
    """
    mf2f, paper = options.mf2f, options.paper
    if mf2f == blind_spot:
        raise UsageError("choose one of --mf2f and --blind-spot.")
    if from_scratch and mf2f:
        raise UsageError("--from-scratch goes with --blind-spot.")
    model = options.model or ("stbn" if blind_spot and not options.weights else None)
    options = replace(options, model=model)
    beside = source.parent if "%" in source.name and not source.exists() else source
    beside = beside if beside.name else beside.resolve()
    output = output or beside.with_name(f"{beside.stem}.{'mf2f' if mf2f else 'blind-spot'}.safetensors")

    from vdenoise.adapt.finetune import Targets
    from vdenoise.adapt.finetune import finetune as adapt_to_file
    from vdenoise.adapt.offline import Plan
    from vdenoise.backends.device import Device, set_threads
    from vdenoise.jobs.loading import load_model
    from vdenoise.jobs.sources import open_source
    from vdenoise.weights.store import choose_weights

    plan = Plan(options.tune if mf2f else "blind-spot", options.flow, steps, minutes, from_scratch, options.paper)
    targets = Targets(output, save_map)
    targets.check(source, plan, overwrite=options.overwrite)
    opened = open_source(source, options, console.show_notice)
    set_threads(options.threads)
    with console.progress_bar("adapting", "%", quiet=quiet) as bar:
        tuned = adapt_to_file(
            load_model(choose_weights(options, bayer=opened.is_bayer), options, bayer=opened.is_bayer),
            opened,
            targets,
            plan=plan,
            device=Device.choose(options.device, notify=console.show_notice),
            source_name=source.name,
            notify=console.show_notice,
            on_progress=lambda share: bar(100 * share, 100),
        )
    outcome = tuned.outcome
    words = ["vdenoise", "run", source, beside.with_stem(f"{beside.stem}.clean"), "--weights", output]
    sigma = None if tuned.sigma or opened.is_bayer else options.given_sigma
    command = shlex.join([*map(str, words), *Options(sigma=sigma, **options.given(Scope.READING)).words()])
    if paper and not outcome.improved:
        console.show_notice(f"the loss did not fall, but --paper keeps the last weights. They are in {output}.")
    elif not outcome.improved:
        reason = f"\nThe likely reason in this video is that {outcome.reason}." if outcome.reason else ""
        console.show_notice(
            f"adapting brought no real gain on the frames held out, so {output} holds the starting weights.{reason}"
        )
    elif not quiet:
        fall = f"from {outcome.loss_before:.5f} to {outcome.loss_after:.5f}"
        found = f" Sigma: {tuned.sigma}." if tuned.sigma else ""
        console.say(f"the loss{'' if paper else ' on frames held out'} fell {fall} in {outcome.steps} steps.{found}")
    if json:
        learning = {key: value for key, value in vars(outcome).items() if key != "learned_noise"}
        console.print_json(
            {"output": str(output), "model": tuned.model, **learning, "sigma": tuned.sigma, "command": command}
        )
    elif outcome.improved or paper:
        print(command)
    if outcome.interrupted:
        raise typer.Exit(130)
