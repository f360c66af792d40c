"""Beyond the Markovian limit: self-energies and spectral functions."""
