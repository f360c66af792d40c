"""From scattering to κ."""
