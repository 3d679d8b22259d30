"""Video, image sequences, raw, colour and the choice of encoder."""
