"""NCFL: neural compression-based feature learning for video restoration (Huang et al., CVPR 2022)."""
