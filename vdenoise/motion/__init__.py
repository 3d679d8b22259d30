"""Optical flow, warping and scene cuts."""
