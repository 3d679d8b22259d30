"""Model the grain that denoising removed, in the terms of AV1, to make it anew or to tell a player of it."""
