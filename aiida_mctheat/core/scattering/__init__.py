"""Linewidths and the scattering matrix, one process a file."""
