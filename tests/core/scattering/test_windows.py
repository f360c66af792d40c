"""The kernels that project a field on modes, which index memory without checks."""

import numpy as np
import pytest

from aiida_mctheat.core.kernels.lanes import REGISTER_BYTES
from aiida_mctheat.core.kernels.windows import project_on_modes


@pytest.mark.parametrize("registers", [1, 2, 3])
def test_a_window_of_any_number_of_registers_is_filled_and_nothing_beyond(registers):
    """The least window is one register with AVX-512, and two with AVX2."""
    rng, window = np.random.default_rng(0), registers * REGISTER_BYTES // 8
    vectors, field = (rng.standard_normal(shape, np.float32) for shape in ((4, 3, 6), (2, 3, 2 * (window + 5))))
    firsts, points = rng.integers(0, 6, (4, 3)), np.array([1, 0, 0, 1])
    result = np.full((5, 3, 2 * window), 7, np.float32)
    project_on_modes(vectors, firsts, points, field, result[:4])
    whole = vectors.view(np.complex64).conj() @ field.view(np.complex64)[points]
    wanted = np.take_along_axis(whole, firsts[..., None] + np.arange(window), axis=2)
    np.testing.assert_allclose(result[:4].view(np.complex64), wanted, atol=1e-5)
    assert (result[4] == 7).all()
