"""STBN: the spatiotemporal blind-spot network of Chen et al., AAAI 2025."""
