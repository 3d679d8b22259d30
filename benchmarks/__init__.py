"""Measurements that `vdenoise bench` does not make. docs/benchmarks.md has their commands and results."""
