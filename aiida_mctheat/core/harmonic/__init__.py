"""Phonons and their statistics."""

from aiida_mctheat.core.harmonic.dynamical import dynamical_matrices
from aiida_mctheat.core.harmonic.phonons import Bands, Phonons, compute_phonons
from aiida_mctheat.core.harmonic.statistics import Statistics
