"""Repairs before denoising: fixed patterns, scratches, flicker and dust."""
