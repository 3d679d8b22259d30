"""From options to a ready pipeline."""

from __future__ import annotations

from dataclasses import replace

from vdenoise.backends.device import Device
from vdenoise.backends.native.backend import NativeBackend
from vdenoise.errors import Notify, UsageError, VdenoiseError, ignore
from vdenoise.files import is_first_time
from vdenoise.models.base import Denoiser
from vdenoise.models.swift.network import Swift
from vdenoise.native.library import SLOW_PATH, are_missing
from vdenoise.options import Options
from vdenoise.pipeline.stream import Adapter, FramePipeline
from vdenoise.weights.store import Weights, choose_weights


def load_model(weights: Weights, options: Options, *, bayer: bool = False) -> Denoiser:
    model = weights.load()
    if bayer and model.spec.space != "bayer":
        raise VdenoiseError(
            f"these {model.name} weights are not for raw Bayer frames. Leave out --model and --weights."
        )
    if not bayer and model.spec.space == "bayer":
        raise VdenoiseError(f"these {model.name} weights are only for raw Bayer frames.")
    if bayer and (options.sharpen or options.coarse_strength != 1 or options.sampled_noise):
        raise UsageError(
            "--sharpen, --coarse-strength and --noise-sample are for developed pictures, not for a mosaic."
        )
    if bayer and options.preset == "best" and isinstance(model, Swift):
        model = model.run_both_ways()
    stops_early = options.early_exit or options.exit_threshold is not None
    if (stops_early or options.uncertainty_map) and not model.spec.uncertainty:
        raise UsageError(f"{model.name} has no uncertainty to stop early on, or to draw. That needs --model cascade.")
    if stops_early:
        model.exit_threshold = (
            model.stored_exit_threshold() if options.exit_threshold is None else options.exit_threshold
        )
    return model


def make_pipeline(
    options: Options, *, weights: Weights | None = None, bayer: bool = False, notify: Notify = ignore
) -> FramePipeline:
    device = Device.choose(options.devices[0], options.precision, notify)
    model = load_model(weights or choose_weights(options, bayer=bayer), options, bayer=bayer)
    if options.mf2f:
        device = replace(device, int8=False)
    else:
        model.fold()
    pipeline = FramePipeline(model, device, options, notify)
    is_native = isinstance(pipeline.backend, NativeBackend)
    wants_kernels = is_native and isinstance(model, Swift) and model.config.integer and not options.mf2f
    if wants_kernels and are_missing() and is_first_time("slow-path"):
        notify(SLOW_PATH)
    if options.precision == "int8" and pipeline.precision != "int8":
        what = "--mf2f" if options.mf2f else f"these {model.name} weights" if is_native else "the torch back end"
        raise UsageError(f"--precision int8 is not for {what}. Leave the option out.")
    if options.mf2f:
        pipeline.adapter = _adapter(model, device, options, notify)
    return pipeline


def _adapter(model: Denoiser, device: Device, options: Options, notify: Notify) -> Adapter:
    # Few runs adapt, and the others should not wait for these imports.
    from vdenoise.adapt.online import OnlineMf2f
    from vdenoise.adapt.paper import OnlinePaperMf2f

    if options.paper:
        return OnlinePaperMf2f(model, device, options.tune)
    return OnlineMf2f(model, device, options.tune, options.flow, notify)
