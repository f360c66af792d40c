"""The Nequix models of Koker, Kotak and Smidt (arXiv:2508.16067), evaluated on a CPU from their files of weights.

Their own package is made for GPUs. On a CPU it stores every message between two atoms, and compiles for each size of
cell, which together take most of the time from a structure to κ.
"""
