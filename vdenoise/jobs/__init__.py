"""Whole jobs: file to file, folders, resuming and workers."""
