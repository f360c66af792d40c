"""Linewidths from the spectrum of the anharmonic force along harmonic motion, at a cost linear in the atoms."""
