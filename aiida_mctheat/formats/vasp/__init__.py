"""The outputs of VASP."""
