"""Vectorised kernels for x86 CPUs, in C, and the Python that calls them. All else works without them."""
