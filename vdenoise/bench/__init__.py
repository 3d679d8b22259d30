"""Scoring models and peers on clean footage."""
