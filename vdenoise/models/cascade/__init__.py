"""Cascading refinement video denoising with uncertainty adaptivity."""
