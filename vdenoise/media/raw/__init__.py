"""Raw frames from cameras, and DNG."""
