"""Frames with forces, from dynamics or from a folder of DFT outputs."""
