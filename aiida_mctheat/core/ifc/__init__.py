"""Interatomic force constants and their fit."""

from .born import BornCharges
from .constants import ClusterIndex, Clusters, Dipoles, ForceConstants, Term
from .samples import Samples, frame_slices
