"""Settings for every step: chosen from the structure, checked, and refined by trials."""
