"""The attribute `units` of each dataset in our HDF5 files."""

from fnmatch import fnmatchcase

import h5py

UNITS = {
    "*crystal/cell": "Å",
    "*crystal/symmetry_tolerance": "Å",
    "*crystal/positions": "lattice vectors",
    "*crystal/masses": "amu",
    "*crystal/magnetic_moments": "μ_B",
    "stress": "eV",
    "*/charges": "e",
    "dipoles/split": "1/Å",
    "displacements": "Å",
    "forces": "eV/Å",
    **{f"orders/{order}/{name}": f"eV/Å^{order}" for order in (2, 3, 4) for name in ("values", "deviations")},
    "thermal_forces/temperature": "K",
    "thermal_forces/squares": "eV^2/Å^2",
    "*kappa*": "W/m/K",
    "qpoints": "reciprocal lattice vectors",
    "*frequenc*": "THz",
    "*widths/*": "THz",
    "spectra/shifts": "THz",
    "spectra/functions": "1/THz",
    "*velocit*": "Å/ps",
    "heat_capacities": "k_B",
    "*mean_free_*": "Å",
    "coherence_lengths": "Å",
    "insight/sizes": "nm",
    "insight/relaxons/lifetime": "ps",
}
"""By a pattern for the dataset's path. Any other is a pure number or an index, and has the unit 1."""


def add_units(file: h5py.File) -> None:
    """Label every dataset."""

    def label(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset):
            item.attrs["units"] = next((unit for pattern, unit in UNITS.items() if fnmatchcase(name, pattern)), "1")

    file.visititems(label)
