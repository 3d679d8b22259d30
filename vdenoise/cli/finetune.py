"""`vdenoise finetune`."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Annotated

import typer

from vdenoise.cli import console, flags
from vdenoise.cli.flags import option
from vdenoise.errors import UsageError
from vdenoise.jobs.options import Options

EXAMPLES = flags.examples(
    "vdenoise finetune --mf2f noisy.mp4", "vdenoise run noisy.mp4 out.mp4 --weights noisy.mf2f.safetensors"
)


def finetune(
    source: Annotated[
        Path, typer.Argument(metavar="IN", help="What to learn from: a noisy video, images or raw frames.")
    ],
    mf2f: Annotated[
        bool, option("Learn from neighbouring frames. This suits any model and any noise.", "--mf2f")
    ] = False,
    blind_spot: Annotated[
        bool, option("Learn from neighbouring pixels. This needs stbn and white noise.", "--blind-spot")
    ] = False,
    output: Annotated[
        Path | None,
        option("Write the weights to this file; by default beside IN.", "--output", "-o", metavar="WEIGHTS"),
    ] = None,
    model: flags.Model = None,
    weights: flags.WeightsName = None,
    preset: flags.Preset = None,
    sigma: Annotated[
        float | None, option("Do not measure the noise, and start from this sigma, in 8-bit RGB units.", metavar="X")
    ] = None,
    tune: flags.Tune = "weights",
    flow: flags.Flow = "dis",
    paper: flags.Paper = False,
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
    salvage: flags.Salvage = False,
    stream: flags.Stream = None,
    bayer: flags.Bayer = None,
    black_level: flags.BlackLevel = None,
    white_level: flags.WhiteLevel = None,
    device: flags.DeviceName = "auto",
    threads: flags.Threads = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
    json: flags.Json = False,
) -> None:
    """Adapt a model to one noisy video, with no clean reference.

    The starting weights are kept unless frames held out show a real gain. Ctrl-C keeps the best so far.
    """
    if mf2f == blind_spot:
        raise UsageError("choose one of --mf2f and --blind-spot.")
    if from_scratch and mf2f:
        raise UsageError("--from-scratch goes with --blind-spot.")
    options = Options(
        model=model or ("stbn" if blind_spot and not weights else None),
        weights=weights,
        preset=preset,
        sigma=sigma,
        salvage=salvage,
        stream=stream,
        mf2f=mf2f,
        tune=tune,
        flow=flow,
        paper=paper,
        bayer=bayer,
        black_level=black_level,
        white_level=white_level,
        device=device,
        threads=threads,
        overwrite=overwrite,
    )
    beside = source.parent if "%" in source.name and not source.exists() else source
    beside = beside if beside.name else beside.resolve()
    output = output or beside.with_name(f"{beside.stem}.{'mf2f' if mf2f else 'blind-spot'}.safetensors")

    from vdenoise.adapt.finetune import Targets
    from vdenoise.adapt.finetune import finetune as adapt_to_file
    from vdenoise.adapt.offline import Plan
    from vdenoise.engine.backends.device import Device, set_threads
    from vdenoise.jobs.loading import choose_weights, load_model
    from vdenoise.jobs.sources import open_source

    plan = Plan(
        tune if mf2f else "blind-spot", flow=flow, steps=steps, minutes=minutes, from_scratch=from_scratch, paper=paper
    )
    targets = Targets(output, save_map)
    targets.check(source, plan, overwrite=overwrite)
    opened = open_source(source, options, console.show_notice)
    set_threads(threads)
    with console.progress_bar("adapting", "%", quiet=quiet) as bar:
        tuned = adapt_to_file(
            load_model(choose_weights(options, bayer=opened.is_bayer), options, bayer=opened.is_bayer),
            opened,
            targets,
            plan=plan,
            device=Device.choose(device, notify=console.show_notice),
            source_name=source.name,
            notify=console.show_notice,
            on_progress=lambda share: bar(100 * share, 100),
        )
    outcome = tuned.outcome
    words = ["vdenoise", "run", source, beside.with_stem(f"{beside.stem}.clean"), "--weights", output]
    if salvage:
        words.append("--salvage")
    kept = {
        "--sigma": None if tuned.sigma or opened.is_bayer else options.told_sigma,
        "--stream": stream,
        "--bayer": bayer,
        "--black-level": black_level,
        "--white-level": white_level,
    }
    command = shlex.join(map(str, words + [word for pair in kept.items() if pair[1] is not None for word in pair]))
    if paper and not outcome.improved:
        console.show_notice(f"the loss did not fall, but --paper keeps the last weights. They are in {output}.")
    elif not outcome.improved:
        console.show_notice(
            f"adapting brought no real gain on the frames held out, so {output} holds the starting weights."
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
