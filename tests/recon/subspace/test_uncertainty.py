"""The error budget and the design, against finite differences and brute force."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recon.subspace import uncertainty
from recon.subspace.basis import make_basis
from recon.subspace.design import Aim, Design
from recon.subspace.experiment import Axis
from recon.subspace.voxels import Inverter


def test_sensitivities_are_the_slopes_of_the_solver():
    rng, te = np.random.default_rng(0), 8.0 * np.arange(1, 33)
    basis, grid = make_basis([Axis("t2", te)]), np.geomspace(8, 500, 40)
    inverter = Inverter.build(basis, np.eye(basis.rank), [grid], inversion_factor=2.0)
    signal = 100 * np.exp(-te / 20) + 300 * np.exp(-te / 90) + rng.standard_normal((6, 32))
    voxels, nudge = signal @ basis.vectors, 1e-4 * rng.standard_normal(basis.rank)
    measures, alphas = np.log(grid)[:, None], inverter.alphas(voxels @ inverter.weights.T, "auto")
    before, after = (
        inverter.solve(c @ inverter.weights.T, alphas) for c in (voxels, voxels + nudge)
    )
    moved = uncertainty.means_of(after, measures) - uncertainty.means_of(before, measures)
    slopes = uncertainty.sensitivities(inverter, before, alphas, measures)
    assert slopes @ nudge == pytest.approx(moved, abs=0.03 * np.abs(moved).max())


@pytest.mark.parametrize("width", [1, 2])
def test_ringing_is_that_of_a_truncated_fourier_series(width):
    size, rng = 96, np.random.default_rng(1)
    k, x = np.arange(-size // 2 + 1, size // 2), np.arange(size * width) / width
    inside = np.flatnonzero((x >= 23) & (x <= 30))
    places = np.column_stack([0 * inside, 0 * inside, inside])
    actual, stated = [], []
    for left, right in rng.random((200, 2)) + np.array([19.5, 69.5]):
        length = (right - left) / size
        waves = np.cos(2 * np.pi * np.outer(x - (left + right) / 2, k) / size)
        box = waves @ (length * np.sinc(k * length))
        actual.append((box[inside] - 1) ** 2)
        image, slopes = box[None, None, :, None], np.ones((len(inside), 1, 1))
        stated.append(uncertainty.ringing_variances(slopes, image, places, (1, 1, width)))
    assert np.sqrt(np.mean(stated) / np.mean(actual)) == pytest.approx(1, abs=0.2)


def test_scatter_is_found_in_spite_of_an_edge():
    mask = np.ones((2, 50, 50), bool)
    values = 0.3 * np.random.default_rng(2).standard_normal(mask.shape) + 9 * (np.arange(50) > 20)
    ratio = uncertainty.scatter_ratio(values.reshape(-1, 1), np.full((mask.size, 1), 4.0), mask)
    assert np.sqrt(4 * ratio) == pytest.approx(0.3, rel=0.08)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 4))
def test_a_single_readout_is_the_best_of_all(seed, count):
    rng = np.random.default_rng(seed)
    aim = Aim(rng.standard_normal((7, 3)), rng.random(3), rng.uniform(0.1, 10, count))
    points, lines = rng.integers(7, size=9), rng.integers(count, size=9)

    def variance(point, line):
        rows, owners = aim.signals[np.r_[points, point]], np.r_[lines, line]
        return sum(
            np.diag(np.linalg.inv(own.T @ own + np.eye(3) / aim.powers[n])) @ aim.weights
            for n in range(count)
            for own in [rows[owners == n]]
        )

    design = Design(aim, 1, points, lines)
    chosen = variance(*design.add_best_shot())
    assert design.variance() == pytest.approx(chosen)
    assert chosen == pytest.approx(min(variance(*pair) for pair in np.ndindex(7, count)), rel=1e-5)
