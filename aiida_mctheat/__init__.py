"""Lattice thermal conductivity by mode-coupling theory, as an AiiDA plugin."""

__version__ = "0.1.0"
