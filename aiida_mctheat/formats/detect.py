"""Read a source whose format is not given."""

from pathlib import Path
from types import ModuleType

from aiida_mctheat.core.errors import FormatError
from aiida_mctheat.core.ifc.constants import ForceConstants
from aiida_mctheat.core.ifc.samples import Samples
from aiida_mctheat.formats import hdf5, phonopy, tdep


def _reader(source: Path) -> ModuleType:
    if not source.exists():
        raise FormatError(f"{source} does not exist")
    return tdep if source.is_dir() else hdf5


def read_samples(source: Path | str, crystal=None, elements=None) -> Samples:
    """Frames from a folder in TDEP's format or from our HDF5 file."""
    return _reader(Path(source)).read_samples(Path(source))


def read_force_constants(source: Path | str) -> ForceConstants:
    """Force constants from a folder in TDEP's or phono3py's format, or from our HDF5 file."""
    if phonopy.find_yaml(Path(source)):
        return phonopy.read_force_constants(Path(source))
    return _reader(Path(source)).read_force_constants(Path(source))
