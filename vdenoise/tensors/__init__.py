"""Pictures as tensors on any device: packing and filters."""
