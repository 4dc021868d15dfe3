import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from recon.subspace.basis import make_basis
from recon.subspace.combination import combine_signed
from recon.subspace.experiment import Axis, quantity_names
from recon.subspace.gaps import inner_gaps
from recon.subspace.maps import SpectrumMaps
from recon.subspace.newton import solve_rows
from recon.subspace.sums import NormalSums
from tests.support import complex_noise

TI, TE = np.geomspace(40, 4000, 12), 8.0 * np.arange(1, 17)
BASIS = make_basis([Axis("ir", TI), Axis("t2", TE)])
SEEDS = st.integers(0, 10**6)
POOLS = st.tuples(st.floats(150, 4000), st.floats(12, 300), st.floats(1.5, 2))


def pool(t1, t2, factor):
    return np.outer(1 - factor * np.exp(-TI / t1), np.exp(-TE / t2)).ravel()


@given(POOLS)
def test_the_basis_holds_any_pool_at_any_depth_of_inversion(values):
    signal = pool(*values)
    left = signal - BASIS.vectors @ (BASIS.vectors.T @ signal)
    assert np.linalg.norm(left) < 2e-3 * np.linalg.norm(signal)


@given(POOLS, SEEDS, st.integers(1, 9))
def test_combination_keeps_the_sign_whatever_the_phases(values, seed, channels):
    truth = BASIS.vectors.T @ pool(*values)
    gains = complex_noise(np.random.default_rng(seed), channels)
    images = np.outer(gains, truth)[..., None].astype(np.complex64)
    combined = combine_signed(images, np.eye(BASIS.rank), BASIS.gauge())[:, 0]
    np.testing.assert_allclose(combined / np.linalg.norm(gains), truth, atol=1e-4)


@given(SEEDS, st.integers(1, 7))
def test_sums_are_the_normal_equations_however_they_are_batched(seed, batches):
    rng, basis = np.random.default_rng(seed), BASIS.leading(4)
    data, points = complex_noise(rng, 60, 2, 5), rng.integers(len(basis.vectors), size=60)
    lines = tuple(rng.integers(size, size=60) for size in (2, 1, 3))
    sums = NormalSums(basis, 2, (2, 1, 3, 5))
    for rows in np.array_split(rng.permutation(60), batches):
        sums.add(data[rows], points[rows], tuple(index[rows] for index in lines))
    here = (lines[0] == 1) & (lines[2] == 2)
    design = basis.vectors[points[here]]
    np.testing.assert_allclose(sums.gram[1, 0, 2], design.T @ design, atol=1e-12)
    expected = np.einsum("nr,ncx->crx", design, data[here])
    np.testing.assert_allclose(sums.rhs()[:, :, -1], expected, atol=1e-5)


def test_the_residual_of_the_sums_is_the_noise():
    rng = np.random.default_rng(0)
    points, y = rng.integers(len(BASIS.vectors), size=800), rng.integers(4, size=800)
    data = pool(900, 70, 2)[points, None, None] + 0.01 * complex_noise(rng, 800, 2, 16)
    sums = NormalSums(BASIS, 2, (1, 1, 4, 16))
    sums.add(data, points, (0 * y, 0 * y, y))
    left, freedom = sums.residual()
    np.testing.assert_allclose(left / freedom, 1e-4 * np.eye(2), atol=5e-6)


@given(SEEDS, st.floats(-7, -1))
def test_the_compiled_solver_reaches_the_minimum_of_scipy(seed, exponent):
    rng = np.random.default_rng(seed)
    full = np.exp(-TE[:, None] / np.geomspace(5, 500, 40))
    vectors, values, _ = np.linalg.svd(full, full_matrices=False)
    data = full[:, rng.integers(40, size=2)].sum(axis=1) + 0.003 * rng.standard_normal(len(TE))
    alpha = 10**exponent * values[0] ** 2
    stacked = np.vstack([full, np.sqrt(alpha) * np.eye(40)]), np.r_[data, np.zeros(40)]
    found = solve_rows(vectors.T @ full, (data @ vectors)[None], np.array([alpha]))[0]
    assert found.min() >= 0
    # The solver leaves out directions far weaker than alpha.
    assert np.linalg.norm(stacked[0] @ found - stacked[1]) < 1.01 * nnls(*stacked)[1]


def test_maps_share_out_the_cell_at_the_cutoff():
    maps = SpectrumMaps([Axis("t2", TE)], [np.array([10.0, 40, 160])], 2, cutoff=40)
    maps.add(slice(None), np.array([[1.0, 2, 1], [0, 0, 0]]))
    (_, _, t2), (_, _, short) = maps.maps()
    assert (t2, short) == (pytest.approx([40, 0]), pytest.approx([0.5, 0]))


def test_lines_beyond_the_last_measured_one_are_no_gaps():
    assert np.flatnonzero(inner_gaps(np.array([[0, 0, 1, 0, 1, 1, 0]], bool))).tolist() == [3]


def test_axes_of_one_quantity_get_different_names():
    assert quantity_names([Axis("t2", TE), Axis("sr", TI), Axis("t2", TE)]) == [
        "T2_axis1",
        "T1",
        "T2",
    ]
