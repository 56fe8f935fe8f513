"""The factorisation of many small systems at once."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxpanel.ops._cholesky import solve_each


@pytest.mark.parametrize("size", [1, 4, 9, 20])
def test_each_system_equals_lapack(x64, size):
    rng = np.random.default_rng(size)
    rows, right = rng.normal(size=(7, size, size + 2)), rng.normal(size=(7, size, 3))
    matrices = rows @ rows.transpose(0, 2, 1)
    factors = np.linalg.cholesky(matrices)
    whole, half, least = jax.jit(solve_each)(matrices.transpose(1, 2, 0), right.transpose(1, 2, 0))
    assert_allclose(whole.transpose(2, 0, 1), np.linalg.solve(matrices, right), atol=1e-10)
    assert_allclose(half.transpose(2, 0, 1), np.linalg.solve(factors, right), atol=1e-12)
    assert_allclose(least, factors.diagonal(0, 1, 2).min(1) ** 2)
