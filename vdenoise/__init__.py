"""vdenoise: point it at a noisy video or a raw burst, and get the same file back, clean."""

from vdenoise.api import Pipeline, denoise_file, denoise_frames
from vdenoise.errors import UsageError, VdenoiseError
from vdenoise.jobs.report import Report
from vdenoise.options import Options

__version__ = "0.4.0"
__all__ = [
    "Options",
    "Pipeline",
    "Report",
    "UsageError",
    "VdenoiseError",
    "__version__",
    "denoise_file",
    "denoise_frames",
]
