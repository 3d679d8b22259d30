"""Measuring and synthesizing noise."""
