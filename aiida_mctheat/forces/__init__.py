"""Sources of energy, forces and stress, and the store of their labels."""
