import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon.errors import ReconError
from recon.solvers import conjugate_gradient, golden_section, last, proximal_gradient
from tests.support import complex_noise


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_conjugate_gradient_solves_in_single_precision_at_any_scale(scale):
    rng = np.random.default_rng(0)
    factor = complex_noise(rng, 20, 8).astype(np.complex64)
    matrix = factor.conj().T @ factor
    truth = (scale * complex_noise(rng, 8)).astype(np.complex64)

    estimate = last(conjugate_gradient(lambda x: matrix @ x, matrix @ truth), 50)

    np.testing.assert_allclose(estimate, truth, rtol=1e-3)


def test_conjugate_gradient_gives_zero_for_zero_data():
    assert not last(conjugate_gradient(lambda x: x, np.zeros(3))).any()


def test_conjugate_gradient_says_when_it_breaks_down():
    with pytest.raises(ReconError, match="broke down"):
        last(conjugate_gradient(lambda x: 0 * x, np.ones(3)))


def test_proximal_gradient_finds_the_constrained_minimum():
    weights, target = np.array([1, 0.1, 0.5]), np.array([2.0, 3.0, -1.0])
    estimates = proximal_gradient(
        lambda x: weights * (x - target), lambda x: np.maximum(x, 0), np.zeros(3), step=1
    )

    np.testing.assert_allclose(last(estimates, 300), [2, 3, 0], atol=1e-5)


@given(st.floats(0.5, 2.5))
def test_golden_section_finds_the_least_point_of_its_interval(centre):
    best = last(golden_section(lambda x: abs(x - centre), 1.0, 2.0), 19)
    assert abs(best - np.clip(centre, 1, 2)) < 1e-4
