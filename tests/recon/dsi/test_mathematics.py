import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon.dsi import linear, propagator
from recon.dsi.controls import focuss
from recon.dsi.ksvd import ksvd, sparse_codes
from recon.dsi.lattice import Grid, unit_vectors
from recon.solvers import last
from tests.dsi_scans import angle, tensors

SEEDS = st.integers(0, 10_000)
GRID = Grid.ball(25)


def planted(rng, atoms, count):
    """Return signals of three atoms each."""
    chosen = rng.random((count, len(atoms))).argsort(axis=1)[:, :3]
    return np.einsum("sk,skp->sp", rng.uniform(0.5, 2, (count, 3)), atoms[chosen]), chosen


def random_problem(rng):
    prior = linear.Prior(1 + rng.random(30), rng.standard_normal((30, 30)), rng.random((30, 50)))
    pairs = np.r_[0, np.sort(1 + rng.choice(29, 14, replace=False))]
    return prior, linear.Sampling(pairs, rng.integers(1, 4, 15))


def test_matching_pursuit_and_ksvd_find_planted_atoms():
    rng = np.random.default_rng(0)
    atoms = unit_vectors(rng.standard_normal((30, 64)))
    signals, chosen = planted(rng, atoms, 1000)
    assert np.mean(np.sort(sparse_codes(atoms, signals, 3)[0]) == np.sort(chosen)) > 0.98
    learnt = last(ksvd(signals, 30, 3, rng), 25)
    # K-SVD finds a local minimum, which may lack a few.
    assert np.mean(np.abs(atoms @ learnt.T).max(axis=1) > 0.99) >= 0.8


@given(SEEDS)
def test_tikhonov_solves_the_papers_normal_equations(seed):
    rng = np.random.default_rng(seed)
    prior, sampling = random_problem(rng)
    signal, every = rng.random(15), np.repeat(np.arange(15), sampling.counts)
    seen = prior.dictionary[sampling.pairs[every]]
    code = np.linalg.solve(seen.T @ seen + 0.3 * np.eye(50), seen.T @ signal[every])
    matrix = linear.tikhonov_matrix(prior, sampling, 0.3)
    assert matrix @ signal == pytest.approx(prior.dictionary @ code)


@given(SEEDS)
def test_pca_is_exact_within_its_components(seed):
    rng = np.random.default_rng(seed)
    prior, sampling = random_problem(rng)
    prior.mean[0], prior.components[0] = 1, 0  # As for signals that are 1 at b = 0.
    signal = 250 * (prior.mean + prior.components[:, :5] @ rng.standard_normal(5))
    assert linear.pca_matrix(prior, sampling, 5) @ signal[sampling.pairs] == pytest.approx(signal)


def test_focuss_recovers_sparse_signals_from_a_third_of_their_points():
    rng = np.random.default_rng(1)
    atoms = unit_vectors(rng.standard_normal((100, 90)))
    signals, sampling = planted(rng, atoms, 5)[0], linear.Sampling(np.arange(30), np.ones(30))
    estimate = last(focuss(atoms.T, sampling, signals[:, :30], 1e-6), 60)
    assert estimate == pytest.approx(signals, abs=1e-3)


def test_free_diffusion_has_its_gaussian_propagator():
    diffusivity, time = 1e-3, 40.0
    signal = np.exp(-280 * diffusivity * (GRID.pairs**2).sum(axis=1))[None]
    width, spread = propagator.cell_width(GRID, 280, time), 4 * diffusivity * time / 1000
    squares = ((np.indices((11, 11, 11)) - 5) ** 2).sum(axis=0) * width**2
    density = np.exp(-squares / spread) / (np.pi * spread) ** 1.5
    # The signal is cut off at exp(-7), which loses 0.3 % of its integral.
    found = propagator.propagators(signal, GRID)[0] / width**3
    assert found == pytest.approx(density, abs=0.005 * density.max())
    assert propagator.return_to_origin(signal, GRID)[0] / width**3 == pytest.approx(found[5, 5, 5])
    odfs = signal @ propagator.odf_matrix(GRID)
    assert propagator.generalised_anisotropy(odfs)[0] < 0.01


@given(SEEDS, st.integers(1, 3))
def test_odf_peaks_lie_along_the_bundles(seed, count):
    fibres = np.linalg.qr(np.random.default_rng(seed).standard_normal((3, 3)))[0][:count]
    odfs = tensors(GRID.pairs, fibres)[None] @ propagator.odf_matrix(GRID)
    peaks = propagator.odf_peaks(odfs)[0]
    assert peaks.any(axis=1).sum() == count
    # The directions searched are 7° apart.
    assert max(min(angle(peak, fibre) for peak in peaks[:count]) for fibre in fibres) < 3
