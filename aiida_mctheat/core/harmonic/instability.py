"""Whether an imaginary mode is the crystal's own, or comes from the interpolation between a supercell's wavevectors."""

from typing import Any

import numpy as np

from aiida_mctheat.core import Array, ImaginaryModesError
from aiida_mctheat.core.crystal import Supercell
from aiida_mctheat.core.crystal.distortion import (
    diagnosis_text,
    frozen_mode,
    held_wavevectors,
    pattern_text,
    with_structure,
)
from aiida_mctheat.core.crystal.sublattices import simple_fraction
from aiida_mctheat.core.harmonic.dynamical import dynamical_matrices
from aiida_mctheat.core.ifc import ForceConstants

NOISE = 0.01  # Of the highest frequency. A smaller imaginary one at a supercell's own wavevector may be noise.
AMPLITUDE = 0.05  # Of a mode that is frozen in, in bond lengths.


def _supercell_of(constants: ForceConstants) -> Supercell | None:
    """That of their frames, if it is known in terms of their cell."""
    origin, matrix = constants.origin, constants.terms[2].period
    if matrix is None and "supercell" in origin:
        supercell = Supercell.build(constants.crystal, origin["supercell"])
        return supercell if len(supercell) == origin.get("sites") else None
    return None if matrix is None else Supercell.build(constants.crystal, matrix)


def _lowest(constants: ForceConstants, wavevectors: Array) -> tuple[Array, float, Array]:
    """The wavevector (3,) of the lowest mode, its frequency over the highest, and its displacements (atoms, 3)."""
    matrices = (dynamical_matrices(constants, each[None])[0][0] for each in wavevectors)
    ends = np.array([np.linalg.eigvalsh(matrix)[[0, -1]] for matrix in matrices])
    wavevector, square = wavevectors[ends[:, 0].round(8).argmin()], ends[:, 0].min() / np.abs(ends).max()
    vector = np.linalg.eigh(dynamical_matrices(constants, wavevector[None])[0][0])[1][:, 0]
    moves = vector.reshape(-1, 3) / np.sqrt(constants.crystal.masses)[:, None]
    return wavevector, float(np.sign(square) * np.sqrt(abs(square))), moves


def _diagnosis(constants: ForceConstants, wavevector: Array, is_real: bool | None, frozen: bool) -> dict[str, Any]:
    crystal, moves = constants.crystal, _lowest(constants, wavevector[None])[2]
    diagnosis = {"wavevector": wavevector.tolist(), "pattern": pattern_text(crystal, moves), "is_real": is_real}
    if not frozen:
        return diagnosis
    amplitude = AMPLITUDE * float(crystal.bond_lengths().min())
    return with_structure(diagnosis, frozen_mode(crystal, wavevector, moves, amplitude), amplitude / 100)


def diagnose_imaginary(constants: ForceConstants, wavevector: Array, signs: str) -> ImaginaryModesError:
    """The error for the most imaginary mode of a mesh, at a reduced wavevector (3,). It starts with `signs`."""
    supercell, held, lowest = _supercell_of(constants), wavevector, 0.0
    if supercell and not constants.origin.get("thermal", False):  # thermal frames have shown those to be stable
        held, lowest, _ = _lowest(constants, held_wavevectors(supercell))
    if lowest < -NOISE:
        diagnosis = _diagnosis(constants, held, True, frozen=True)
        verdict = (
            "The supercell holds that wavevector, so this is no artefact of interpolation: the structure is unstable "
            "with these forces. Run the distorted one, or sample at a temperature, since heat may stabilise it"
        )
    elif supercell:
        diagnosis = _diagnosis(constants, wavevector, None, frozen=False)
        verdict = (
            f"The crystal is stable at the wavevectors that its supercell of {len(supercell)} atoms holds, so the "
            "cause may be the interpolation between those, or noise. A larger supercell tells"
        )
    else:
        simple = simple_fraction(wavevector)
        is_soft = simple is not None and _lowest(constants, simple[None])[1] < -NOISE
        diagnosis = _diagnosis(constants, simple if simple is not None and is_soft else wavevector, None, is_soft)
        verdict = "The structure is unstable, unless a larger supercell or a longer cutoff of order 2 removes that"
    error = ImaginaryModesError(f"{signs}. {diagnosis_text(diagnosis)}. {verdict}")
    error.diagnosis = diagnosis
    return error
