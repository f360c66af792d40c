"""The sites about an atom, against ASE's list."""

import numpy as np
import pytest
from ase.neighborlist import neighbor_list

from aiida_mctheat.api import Crystal


@pytest.mark.parametrize("cutoff", [1.4, 3.1, 7.3])
@pytest.mark.parametrize("seed", range(3))
def test_no_site_is_missed_in_a_skewed_cell_with_atoms_outside_it(seed, cutoff):
    rng = np.random.default_rng(seed)
    crystal = Crystal.of(np.diag([3, 4, 9]) + rng.normal(0, 1, (3, 3)), rng.uniform(-2, 2, (7, 3)), [6] * 7)
    rows = np.column_stack(neighbor_list("ijS", crystal.to_atoms(), cutoff, self_interaction=True))
    for atom in range(len(crystal)):
        found = np.column_stack(crystal.neighbours(atom, cutoff)[:2])
        assert sorted(found.tolist()) == sorted(rows[rows[:, 0] == atom, 1:].tolist())
