"""Where the pipeline's work runs. A back end owns the precision, the tiles, the threads and the transfers."""
