"""Energy, forces and stress of a network, as an ASE calculator."""

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator
from ase.stress import full_3x3_to_voigt_6_stress
from scipy.spatial import KDTree

from aiida_mctheat.core import Array, MctheatError, integer_box
from aiida_mctheat.forces.labels import Label, evaluate
from aiida_mctheat.forces.nequix.convolution import Bonds
from aiida_mctheat.forces.nequix.harmonics import harmonics, tangential_gradient
from aiida_mctheat.forces.nequix.weights import Network
from aiida_mctheat.forces.source import Evaluator


def neighbours(atoms: Atoms, cutoff: float) -> tuple[Array, Array]:
    """Each pair within a cutoff once, as its atoms (pairs, 2) and the vector (pairs, 3) in Å from the first.

    `Crystal.neighbours` costs the square of the atoms, which is too much for every force call in a supercell.
    """
    cell = atoms.cell.complete()
    positions = atoms.get_scaled_positions() @ cell
    reach = np.ceil(cutoff * np.linalg.norm(cell.reciprocal(), axis=1)).astype(int) * atoms.pbc
    shifts = integer_box(reach)
    images = (positions + (shifts @ cell)[:, None]).reshape(-1, 3)
    found = KDTree(positions).sparse_distance_matrix(KDTree(images, balanced_tree=False), cutoff, output_type="ndarray")
    found = found[np.lexsort((found["j"], found["i"]))]
    shift, second = np.divmod(found["j"], len(atoms))
    once = (second > found["i"]) | ((second == found["i"]) & (shift > len(shifts) // 2))
    first = found["i"][once]
    return np.column_stack([first, second[once]]), images[found["j"][once]] - positions[first]


def radial_basis(network: Network, lengths: Array) -> tuple[Array, Array]:
    """(pairs, functions) Bessel functions under a polynomial envelope, and their derivatives by the length in Å."""
    r, p = lengths[:, None], network.power
    x, waves = r / network.cutoff, np.pi * np.arange(1, network.functions + 1) / network.cutoff
    envelope = 1 - x**p * (1 + p * (1 - x) + p * (p + 1) / 2 * (1 - x) ** 2)
    falling = -p * (p + 1) * (p + 2) / 2 * x ** (p - 1) * (1 - x) ** 2 / network.cutoff
    bessel = 2 / network.cutoff * np.sin(waves * r) / r
    slope = (2 / network.cutoff * waves * np.cos(waves * r) - bessel) / r
    return bessel * envelope, slope * envelope + bessel * falling


class NequixCalculator(Calculator):
    """The network runs in single precision, as it was trained. The geometry and the sums over atoms are in double."""

    implemented_properties = ["energy", "free_energy", "forces", "stress"]  # noqa: RUF012 (as ASE declares it)

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def calculate(self, atoms: Atoms | None = None, properties: object = None, system_changes: object = None) -> None:
        super().calculate(atoms)
        network, atoms = self.network, self.atoms
        pairs, vectors = neighbours(atoms, network.cutoff)
        lengths = np.linalg.norm(vectors, axis=1)
        if not lengths.all():
            raise MctheatError("two atoms are at the same place")
        directions = vectors / lengths[:, None]
        geometry = harmonics(network.highest, directions), *radial_basis(network, lengths)
        bonds = Bonds(pairs, *(np.ascontiguousarray(each, np.float32) for each in geometry))

        species = [network.numbers.index(number) for number in atoms.numbers]
        features, ways_back = [np.eye(len(network.numbers), dtype=np.float32)[species, None]], []
        for layer in network.layers:
            features, backward = layer(features, bonds)
            ways_back.append(backward)
        energy = float((features[0].astype(float) @ network.readout).sum() + network.offsets[species].sum())

        by_features = [np.broadcast_to(network.readout, features[0].shape)]
        by_bonds = np.zeros((len(pairs), bonds.angular.shape[1] + 1))
        for backward in reversed(ways_back):
            by_features = backward(by_features, by_bonds)
        turning = tangential_gradient(network.highest, directions, by_bonds[:, :-1]) / lengths[:, None]
        by_vectors, forces = turning + by_bonds[:, -1:] * directions, np.zeros((len(atoms), 3))
        np.add.at(forces, pairs[:, 0], by_vectors)
        np.subtract.at(forces, pairs[:, 1], by_vectors)
        self.results = {"energy": energy, "free_energy": energy, "forces": forces}
        if atoms.cell.rank == 3:
            self.results["stress"] = full_3x3_to_voigt_6_stress(vectors.T @ by_vectors) / atoms.get_volume()


class NequixEvaluator(Evaluator):
    """Each label has a calculator of its own, so that several threads can label at once."""

    parallel = True

    def label(self, atoms: Atoms) -> Label:
        return evaluate(atoms, NequixCalculator(self.calculator.network))
