"""swift: our fast flow-guided recurrent denoiser."""
