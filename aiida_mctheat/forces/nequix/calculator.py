"""Energy, forces and stress of a network, as an ASE calculator."""

import math
from contextlib import nullcontext

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.stress import full_3x3_to_voigt_6_stress
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from aiida_mctheat.core import Array, MctheatError, integer_box
from aiida_mctheat.core.kernels.lanes import REGISTER_BYTES, aligned_zeros
from aiida_mctheat.core.runtime.machine import default_threads
from aiida_mctheat.core.runtime.parallel import Workers
from aiida_mctheat.forces.labels import Label, evaluate
from aiida_mctheat.forces.nequix.convolution import Bonds
from aiida_mctheat.forces.nequix.harmonics import harmonics, tangents
from aiida_mctheat.forces.nequix.radial import INTERVALS, locate
from aiida_mctheat.forces.nequix.weights import Network
from aiida_mctheat.forces.source import Evaluator


def neighbours(atoms: Atoms, cutoff: float) -> tuple[Array, Array]:
    """Each atom's bonds within a cutoff by rising length, as their atoms (bonds, 2) and vectors (bonds, 3) in Å.

    `Crystal.neighbours` costs the square of the atoms, which is too much for every force call in a supercell.
    """
    cell = atoms.cell.complete()
    positions = atoms.get_scaled_positions() @ cell
    reach = np.ceil(cutoff * np.linalg.norm(cell.reciprocal(), axis=1)).astype(int) * atoms.pbc
    shifts = integer_box(reach)
    images = (positions + (shifts @ cell)[:, None]).reshape(-1, 3)
    found = KDTree(positions).sparse_distance_matrix(KDTree(images, balanced_tree=False), cutoff, output_type="ndarray")
    found = found[found["j"] != found["i"] + len(shifts) // 2 * len(atoms)]
    found = found[np.argsort(2 * cutoff * found["i"] + found["v"], kind="stable")]
    return np.column_stack([found["i"], found["j"] % len(atoms)]), images[found["j"]] - positions[found["i"]]


class NequixCalculator(Calculator):
    """The network runs in single precision, as it was trained. The geometry and the sums over atoms are in double."""

    implemented_properties = ["energy", "free_energy", "forces", "stress"]  # noqa: RUF012 (as ASE declares it)

    def __init__(self, network: Network, threads: int | None = None) -> None:
        super().__init__()
        self.network, self.workers = network, Workers(threads or default_threads(), math.inf)

    def calculate(self, atoms: Atoms | None = None, properties: object = None, system_changes: object = None) -> None:
        super().calculate(atoms)
        with (
            threadpool_limits(limits=1) if self.workers.threads > 1 else nullcontext()
        ):  # BLAS's would spin beside ours
            self._evaluate(self.atoms)

    def _evaluate(self, atoms: Atoms) -> None:
        network = self.network
        pairs, vectors = neighbours(atoms, network.cutoff)
        lengths = np.linalg.norm(vectors, axis=1)
        if not lengths.all():
            raise MctheatError("two atoms are at the same place")
        directions = vectors / lengths[:, None]
        across = tangents(directions)
        bonds = Bonds(pairs, *locate(lengths / network.cutoff), *harmonics(network.highest, directions, across))

        species = [network.numbers.index(number) for number in atoms.numbers]
        features, ways_back = [np.eye(len(network.numbers), dtype=np.float32)[species, None]], []
        for layer in network.layers:
            features, backward = layer(features, bonds, self.workers.each)
            ways_back.append(backward)
        energy = float((features[0].astype(float) @ network.readout).sum() + network.offsets[species].sum())

        by_features = [np.broadcast_to(network.readout, features[0].shape)]
        in_lanes = aligned_zeros((len(pairs), 3, REGISTER_BYTES // 4), np.float32)
        for backward in reversed(ways_back):
            by_features = backward(by_features, in_lanes)
        by_bonds = np.einsum("btl->bt", in_lanes, dtype=float)
        turning = np.einsum("bt,bta->ba", by_bonds[:, 1:], across) / lengths[:, None]
        by_vectors = turning + by_bonds[:, :1] * (2 * INTERVALS / network.cutoff) * directions
        pulls = np.array([[np.bincount(end, axis, len(atoms)) for axis in by_vectors.T] for end in pairs.T], float)
        forces = (pulls[0] - pulls[1]).T
        self.results = {"energy": energy, "free_energy": energy, "forces": forces}
        if atoms.cell.rank == 3:
            self.results["stress"] = full_3x3_to_voigt_6_stress(vectors.T @ by_vectors) / atoms.get_volume()


class NequixEvaluator(Evaluator):
    """Each label has a calculator of its own, so that several threads can label at once."""

    parallel = True

    def label(self, atoms: Atoms) -> Label:
        return evaluate(atoms, NequixCalculator(self.calculator.network, self.threads))
