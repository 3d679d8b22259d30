"""Adapting a model to one noisy video, with no clean reference."""
