"""Leading eigenvectors and the criteria for the number of factors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpanel.inference._factor_number import CRITERIA, chosen_number, factor_criteria
from jaxpanel.ops._eigen import leading_eigen

pytestmark = pytest.mark.usefixtures("x64")


def with_spectrum(values):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    return (basis * values) @ basis.T, basis


def test_vectors_are_signed_and_masked_by_a_traced_count():
    matrix, basis = with_spectrum([9.0, 5, 3, 2, 1, 0])
    values, vectors = jax.jit(leading_eigen, static_argnums=1)(jnp.asarray(matrix), 4, jnp.asarray(2))
    signs = np.sign(basis[np.abs(basis).argmax(0), range(6)])
    np.testing.assert_allclose(values, [9, 5, 3, 2, 1, 0], atol=1e-13)
    np.testing.assert_allclose(vectors, (basis * signs)[:, :4] * [1, 1, 0, 0], atol=1e-13)


@jax.jit
def projector_sum(matrix):
    vectors = leading_eigen(matrix, 4, 2).vectors
    return jnp.sum(jnp.sin(jnp.arange(36.0).reshape(6, 6)) * (vectors @ vectors.T))


@pytest.mark.parametrize("values", [[9.0, 5, 3, 2, 1, 0], [9.0, 5, 0, 0, 0, 0], [5.0, 5, 1, 1, 1, 1]])
@pytest.mark.parametrize("diagonal", [False, True])
def test_projector_derivatives_survive_ties(values, diagonal):
    matrix = jnp.asarray(np.diag(values) if diagonal else with_spectrum(values)[0])
    step = np.random.default_rng(1).normal(size=(6, 6))
    expected = float(projector_sum(matrix + 1e-6 * step) - projector_sum(matrix - 1e-6 * step)) / 2e-6
    assert float(jax.jvp(projector_sum, (matrix,), (jnp.asarray(step),))[1]) == pytest.approx(expected, rel=1e-6)
    assert np.vdot(jax.grad(projector_sum)(matrix), step) == pytest.approx(expected, rel=1e-6)


def criteria_of(panel):
    return jax.jit(factor_criteria, static_argnums=3)(jnp.asarray(np.linalg.eigvalsh(panel.T @ panel)[::-1]), 80, 40, 5)


def test_criteria_follow_their_definitions():
    panel = np.random.default_rng(2).normal(size=(80, 40))
    left, singular, right = np.linalg.svd(panel, full_matrices=False)
    variance = np.array([np.mean((panel - (left[:, :k] * singular[:k]) @ right[:k]) ** 2) for k in range(6)])[:, None]
    penalty = np.outer(range(6), [120 / 3200 * np.log(3200 / 120), 120 / 3200 * np.log(40), np.log(40) / 40])
    ratios = np.r_[np.sum(singular**2) / np.log(40), singular[:5] ** 2] / singular[:6] ** 2
    expected = np.c_[variance + variance[-1] * penalty, np.log(variance) + penalty, ratios]
    np.testing.assert_allclose(criteria_of(panel), expected, rtol=1e-9)


@pytest.mark.parametrize(("number", "noise"), [(0, 1), (2, 1), (3, 0)])
def test_criteria_find_the_number(number, noise):
    rng = np.random.default_rng(3)
    criteria = criteria_of(
        rng.normal(size=(80, number)) @ rng.normal(size=(number, 40)) + noise * rng.normal(size=(80, 40))
    )
    chosen = {name: int(chosen_number(criteria, name)) for name in CRITERIA if name != "pc3"}
    assert set(chosen.values()) == {number}, chosen
