"""FastDVDnet (Tassano, Delon and Veit, CVPR 2020)."""
