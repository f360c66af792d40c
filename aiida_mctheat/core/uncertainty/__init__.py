"""The error of κ from its frames, and the signs of a κ that is far off."""
