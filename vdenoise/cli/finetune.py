"""`vdenoise finetune`."""

from __future__ import annotations

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from vdenoise.cli import console, flags
from vdenoise.cli.flags import option
from vdenoise.errors import UsageError
from vdenoise.jobs.options import Options


def finetune(
    source: Annotated[Path, typer.Argument(metavar="IN", help="The noisy video, pictures or raw frames.")],
    mf2f: Annotated[bool, option("Learn from neighbouring frames: any model, any noise.", "--mf2f")] = False,
    blind_spot: Annotated[bool, option("Learn from neighbouring pixels: stbn, white noise.", "--blind-spot")] = False,
    output: Annotated[
        Path | None, option("The checkpoint; by default beside IN.", "--output", "-o", metavar="WEIGHTS")
    ] = None,
    model: flags.Model = None,
    weights: flags.WeightsName = None,
    preset: flags.Preset = None,
    sigma: Annotated[
        float | None, option("The noise level to start from, in place of the measurement.", metavar="X")
    ] = None,
    tune: flags.Tune = "weights",
    flow: flags.Flow = "dis",
    steps: Annotated[
        int | None, option("How many steps (default 200; 400 for a map).", panel="Adapting", min=1, metavar="N")
    ] = None,
    minutes: Annotated[
        float | None, option("Train for this long instead.", panel="Adapting", min=0.001, metavar="X")
    ] = None,
    save_map: Annotated[
        Path | None, option("With --tune map, draw the map.", panel="Adapting", metavar="PICTURE")
    ] = None,
    from_scratch: Annotated[
        bool, option("With --blind-spot, start from random weights.", "--from-scratch", panel="Adapting")
    ] = False,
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
        mf2f=mf2f,
        tune=tune,
        flow=flow,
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

    from vdenoise.adapt.offline import Plan
    from vdenoise.jobs import finetune as job

    plan = Plan(tune if mf2f else "blind-spot", flow, steps, minutes, from_scratch)
    with console.progress_bar("adapting", "%", quiet=quiet) as bar:
        tuned = job.finetune(
            source, output, options, plan, save_map, console.show_notice, lambda share: bar(100 * share, 100)
        )
    outcome = tuned.outcome
    words = ["vdenoise", "run", source, beside.with_stem(f"{beside.stem}.clean"), "--weights", output]
    kept = {
        "--sigma": None if tuned.sigma else sigma,
        "--bayer": bayer,
        "--black-level": black_level,
        "--white-level": white_level,
    }
    command = shlex.join(map(str, words + [word for pair in kept.items() if pair[1] is not None for word in pair]))
    if not outcome.improved:
        console.show_notice(
            f"adapting brought no real gain on the frames held out, so {output} holds the starting weights."
        )
    elif not quiet:
        fall = f"from {outcome.loss_before:.5f} to {outcome.loss_after:.5f}"
        console.say(
            f"the loss on frames held out fell {fall} in {outcome.steps} steps."
            + f" Sigma: {tuned.sigma}." * bool(tuned.sigma)
        )
    if json:
        console.print_json(
            {"output": str(output), "model": tuned.model, **asdict(outcome), "sigma": tuned.sigma, "command": command}
        )
    else:
        print(command)
    if outcome.interrupted:
        raise typer.Exit(130)
