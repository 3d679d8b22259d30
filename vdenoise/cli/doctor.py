"""`vdenoise doctor`."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import typer

from vdenoise.cli import console, flags
from vdenoise.options import Options

EXAMPLES = flags.examples("vdenoise doctor", "vdenoise doctor --device cuda:1 --json")


@flags.takes_options("device", "precision")
def doctor(
    *,
    options: Options,
    quiet: flags.Quiet = False,
    json: flags.Json = False,
) -> None:
    """Check this machine: versions, devices, encoders, and every bundled model against the CPU in float32.

    The exit status is 1 if a model gives wrong results.
    """
    from vdenoise import doctor as checks
    from vdenoise.backends.device import Device, device_names

    doubts: list[str] = []
    chosen = Device.choose(options.device, options.precision, doubts.append)
    entries = checks.bundled_weights()
    models = []
    with console.progress_bar("checking", "models", quiet=quiet) as bar:
        for entry in entries:
            models.append(checks.check_model(entry, options))
            bar(len(models), len(entries))
    encoders = checks.encoders()
    report: dict[str, Any] = {
        "ok": all(check.passed for check in models),
        "versions": checks.versions(),
        "devices": device_names(),
        "device": str(chosen),
        "cpu_path": checks.cpu_path(),
        "encoders": encoders,
        "models": [asdict(check) | {"ok": check.passed} for check in models],
        "advice": list(checks.advice(chosen, doubts, models, encoders)),
    }
    if json:
        console.print_json(report)
    else:
        _print(report)
    for sentence in report["advice"]:
        console.show_notice(sentence)
    if not report["ok"]:
        raise typer.Exit(1)


def _print(report: dict[str, Any]) -> None:
    cpu, encoders = report["cpu_path"], report["encoders"]
    facts = [
        *report["versions"].items(),
        *((f"device {name}", description) for name, description in report["devices"].items()),
        ("device in use", report["device"]),
        ("CPU path", f"native kernels: {cpu['kernels']}; swift in {cpu['swift']}, floating point in {cpu['others']}"),
        ("encoders that open", ", ".join(name for name, opens in encoders.items() if opens)),
        ("encoders that do not", ", ".join(name for name, opens in encoders.items() if not opens)),
    ]
    console.print_table(["", "this machine"], facts)
    rows = [
        [m["model"], m["weights"], m["precision"], m["agreement_db"], "ok" if m["ok"] else m["error"] or "WRONG"]
        for m in report["models"]
    ]
    console.print_table(["model", "weights", "precision", "dB against the CPU in float32", ""], rows)
