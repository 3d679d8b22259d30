"""Frames in, frames out: streaming, tiling, device and precision."""
