"""Video files and pipes: probing, decoding, encoding and muxing."""
