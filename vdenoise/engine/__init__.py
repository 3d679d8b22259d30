"""Frames in, frames out: the pipeline, its stages, and the back ends that run them."""
