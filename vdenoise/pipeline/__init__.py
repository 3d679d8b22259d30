"""The way of a frame from the decoder to the encoder: a module for each step, and `stream`, which joins them."""
