"""Learned optical flow, shared between the models."""
