"""The compact networks of 0.1.0, for its checkpoints and for NCFL's weather weights. Their results must not change."""
