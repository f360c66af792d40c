"""AiiDA data types."""

from .born import BornData
from .frames import FramesData
from .potential import PotentialData
from .reference import ReferenceData
from .results import ConductivityData, ForceConstantsData, SamplesData
from .structure import to_crystal, to_structure
