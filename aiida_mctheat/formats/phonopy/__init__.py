"""The files of phonopy and phono3py."""
