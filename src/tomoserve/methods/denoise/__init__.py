"""Edge-preserving denoising of images."""
