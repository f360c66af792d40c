"""Three- and four-phonon scattering, by exact or Monte Carlo sums over the partners."""
