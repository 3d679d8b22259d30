"""IVDNet: video denoising by conditional invertible coupling layers."""
