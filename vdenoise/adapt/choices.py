"""What MF2F can be asked for. Options are checked against these before torch is imported."""

TUNABLE = ("weights", "sigma", "levels", "map")
FLOWS = ("dis", "tvl1")
PAPER_SIGMA = 25.0
"""What the paper tells its network, whatever the video's noise is."""
