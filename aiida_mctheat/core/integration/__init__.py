"""What stands for δ: Gaussians, grids of frequency and line shapes."""
