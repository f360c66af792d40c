"""The modes of a conductivity as phono3py's `kappa-m*.hdf5`, which `phono3py-kaccum` and `phono3py-kdeplot` read."""

from pathlib import Path
from typing import Any

import numpy as np

from aiida_mctheat import __version__
from aiida_mctheat.core import Array, SettingsError
from aiida_mctheat.core.analysis.uniform import UniformModes
from aiida_mctheat.core.crystal import find_symmetry, keeps_mesh, shortest_images
from aiida_mctheat.core.harmonic.statistics import Statistics
from aiida_mctheat.core.transport.result import Conductivity
from aiida_mctheat.core.units import BOLTZMANN, EV, KAPPA_TO_SI
from aiida_mctheat.formats.phonopy.yaml import cell_yaml, write_yaml
from aiida_mctheat.formats.writing import new_hdf5

K_B = BOLTZMANN / EV
VOIGT = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]
UNITS = {
    "temperature": "K",
    "frequency": "THz",
    "gamma": "THz",
    "group_velocity": "THz Å",
    "gv_by_gv": "THz² Å²",
    "heat_capacity": "eV/K",
    "mean_free_path": "Å",
    "boundary_mfp": "µm",
    "kappa_unit_conversion": "W/m/K over THz Å² eV/K",
    "kappa": "W/m/K",
    "mode_kappa": "W/m/K",
}
"""By the first words of a dataset's name."""


def _datasets(result: Conductivity) -> dict[str, Any]:
    settings, crystal = result.settings, result.crystal
    assert settings.mesh
    if not keeps_mesh(settings.mesh, find_symmetry(crystal)).all():
        raise SettingsError("phono3py reads only a mesh that keeps the symmetry of the crystal, and this one does not")
    modes = UniformModes.lowest_of(result, np.cumprod([1, *settings.mesh[:2]]))
    mesh, bands = modes.mesh.uniform, modes.bands
    frequencies, velocities = bands.frequencies[modes.stars], bands.velocities[modes.stars]
    velocities = velocities @ mesh.rotations[mesh.operation[modes.points]].swapaxes(1, 2)
    products = mesh.symmetrise(velocities[..., None] * velocities[..., None, :]) * modes.weights[:, None, None, None]

    def width(name: str, widths: dict[str, Array] = result.widths) -> Array:
        return modes.scalars(widths.get(name, 0 * result.frequencies)) * (frequencies > 0)

    gamma, normal = width("3ph") + width("4ph"), width("3ph", result.normal_widths) + width("4ph", result.normal_widths)
    of_user = sorted(set(result.widths) - {"3ph", "4ph", "isotope", "boundary"})
    by_temperature = {
        "temperature": np.float64(settings.temperature),
        "heat_capacity": K_B * Statistics(settings.temperature, settings.classical).heat_capacities(frequencies),
        "gamma": gamma,
        "gamma_N": normal,
        "gamma_U": gamma - normal,
        **{f"gamma_{name}": width(name) for name in ("4ph", *of_user)},
        "mean_free_path": modes.vectors(result.mean_free_displacements),
        "kappa_total": result.kappa[VOIGT],
    }
    parts = result.mode_kappas
    for suffix, part in (("", parts["sma"] + parts["collective"]), ("_RTA", parts["sma"]), ("_C", parts["coherent"])):
        tensors = modes.kappas(part)[..., *VOIGT]
        by_temperature |= {f"kappa{suffix}": tensors.sum(axis=(0, 1)), f"mode_kappa{suffix}": len(mesh) * tensors}
    return {
        **{name: values[None] for name, values in by_temperature.items()},
        "mesh": mesh.shape,
        "qpoint": shortest_images(crystal, mesh.coordinates[modes.points] / mesh.shape),
        "weight": modes.weights,
        "frequency": frequencies,
        "group_velocity": velocities,
        "gv_by_gv": products[..., *VOIGT],
        "gamma_isotope": width("isotope"),
        "kappa_unit_conversion": KAPPA_TO_SI / (2 * np.pi * K_B * crystal.filled_volume(settings.thickness)),
        "interpolated": modes.is_interpolated,
        **({"boundary_mfp": settings.boundary_length / 1e3} if settings.boundary_length else {}),
    }


def write_kappa(folder: Path, result: Conductivity) -> None:
    """Write `kappa-mNNN.hdf5`, and the `phono3py.yaml` in which those tools look for the crystal."""
    datasets = _datasets(result)
    with new_hdf5(folder / f"kappa-m{''.join(map(str, datasets['mesh']))}.hdf5") as file:
        file["version"] = np.bytes_(f"aiida-mctheat {__version__}")
        for name, values in datasets.items():
            dataset = file.create_dataset(name, data=values, compression="gzip" if np.size(values) > 1000 else None)
            if unit := next((unit for start, unit in UNITS.items() if name.startswith(start)), None):
                dataset.attrs["units"] = unit
    matrices = {name: np.eye(3, dtype=int).tolist() for name in ("primitive_matrix", "supercell_matrix")}
    cells = {name: cell_yaml(result.crystal) for name in ("primitive_cell", "unit_cell", "supercell")}
    write_yaml(folder, "phono3py", {**matrices, **cells})
