"""The canonical distribution from few force calls, by Langevin dynamics with Φ as the mass."""
