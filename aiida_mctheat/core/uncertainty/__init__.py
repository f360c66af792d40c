"""The errors of κ: of the samples, the mesh and the frames; and the signs of a κ that is far off."""
