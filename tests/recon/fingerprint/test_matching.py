import tracemalloc
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon.errors import ReconError
from recon.fingerprint import compression, search
from recon.fingerprint.compression import compress, energy_ratios, finish
from recon.fingerprint.grid import Grid
from recon.fingerprint.matching import match
from recon.fingerprint.signals import SignalModel
from tests.recon.fingerprint.support import compressed, isochromats, schedule, signals_of
from tests.support import complex_noise

# What interpolation leaves. In bSSFP, atoms 1 Hz apart dephase by over a radian in a long T2.
INTERPOLATED = {"fisp": 0.002, "bssfp": 0.02}
both = pytest.mark.parametrize("sequence", ["fisp", "bssfp"])


@cache
def experiment(sequence):
    """Return a model, its dictionary, tissues off the grid, and their true signals."""
    rng, model = np.random.default_rng(0), SignalModel(schedule(sequence))
    axes = {"T1": np.geomspace(200, 3000, 28), "T2": np.geomspace(20, 300, 28)}
    truth = {"T1": rng.uniform(500, 2000, 60), "T2": rng.uniform(40, 200, 60)}
    if sequence == "bssfp":
        axes["off_resonance"] = np.arange(-12.0, 13)
        truth["off_resonance"] = rng.uniform(-10, 10, 60)
    dictionary = compressed(model, Grid.of(axes), 12 if sequence == "fisp" else 40)
    return model, dictionary, truth, isochromats(model.schedule, *truth.values())


def unit_signals(model, grid):
    signals = model.signals(grid.values())
    return signals / np.linalg.norm(signals, axis=1, keepdims=True)


@both
def test_compression_in_blocks_is_the_singular_value_decomposition(sequence, monkeypatch):
    model, whole, *_ = experiment(sequence)
    grid = Grid(whole.grid.axes, whole.grid.cells[:: len(whole.grid) // 500])
    monkeypatch.setattr(compression, "_BLOCK_VALUES", 240 * 77)
    monkeypatch.setattr(compression, "_KEPT_BYTES", 0)
    ours = compressed(model, grid, 6)
    _, values, vectors = np.linalg.svd(unit_signals(model, grid), full_matrices=False)
    np.testing.assert_allclose(ours.singular_values[:6], values[:6], rtol=1e-3)
    np.testing.assert_allclose(abs(vectors[:6].conj() @ ours.basis), np.eye(6), atol=1e-2)
    expected = model.signals(grid.values()) @ ours.basis.conj()
    np.testing.assert_allclose(ours.atoms, expected, atol=1e-5)


@pytest.mark.parametrize("energy", [0.9, 0.999, 0.99999])
def test_an_energy_ratio_gives_the_least_rank_that_holds_it(energy):
    model, whole, *_ = experiment("fisp")
    ours = compressed(model, whole.grid, None, energy)
    held = np.cumsum(
        np.mean((unit_signals(model, whole.grid) @ ours.basis) ** 2, axis=0, dtype=float)
    )
    assert np.r_[0, held][-2] < energy <= held[-1]
    assert ours.energy == pytest.approx(held[-1], abs=1e-6)


def test_a_basis_from_a_sample_still_serves_every_atom():
    model, whole, *_ = experiment("fisp")
    ours = compressed(model, whole.grid, 12, sample=150)
    signals = model.signals(whole.grid.values())
    left_out = [np.linalg.norm(one.atoms @ one.basis.T - signals) for one in (ours, whole)]
    assert left_out[0] < 1.5 * left_out[1]
    assert energy_ratios(ours.singular_values)[0] == pytest.approx(
        whole.leading(1).energy, abs=0.05
    )


def test_a_large_dictionary_is_never_whole_in_memory(monkeypatch):
    model, whole, *_ = experiment("bssfp")
    monkeypatch.setattr(compression, "_BLOCK_VALUES", 240 * 256)
    monkeypatch.setattr(compression, "_KEPT_BYTES", 1 << 20)
    tracemalloc.start()
    compressed(model, whole.grid, 8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(whole.grid) * 240 * 8 / 3


def test_too_many_coefficients_are_refused_before_the_simulation():
    grid, asked = Grid.of({"T1": np.arange(1e3, 3e3), "T2": np.arange(1.0, 1e3)}), []

    def signals(atoms):
        asked.extend(atoms)
        return np.ones((len(atoms), 1000), np.float32)

    with pytest.raises(ReconError, match="past the limit of 2"):
        next(compress(signals, grid, 1000, 500))
    assert len(asked) == 1


@both
def test_refinement_finds_tissues_between_grid_points(sequence):
    _, dictionary, truth, signals = experiment(sequence)
    density = 3 * np.exp(1j * np.arange(60))
    voxels = density[:, None] * signals @ dictionary.basis.conj()
    coarse, fine = (finish(match(dictionary, voxels, refine=refine)) for refine in (False, True))
    for name in ("T1", "T2"):
        assert abs(coarse.values[name] / truth[name] - 1).max() > 0.04  # The steps are 10 %.
        np.testing.assert_allclose(fine.values[name], truth[name], rtol=INTERPOLATED[sequence])
    if sequence == "bssfp":  # The grid alone leaves up to 0.5 Hz.
        np.testing.assert_allclose(fine.values["off_resonance"], truth["off_resonance"], atol=0.2)
    np.testing.assert_allclose(fine.density, density, rtol=INTERPOLATED[sequence])
    assert np.all(fine.misfit <= coarse.misfit)
    assert fine.quality.min() > 1 - INTERPOLATED[sequence] ** 2


@both
@pytest.mark.parametrize("kind", ["near", "none", "any"])
def test_guesses_do_not_change_the_answer(sequence, kind):
    _, dictionary, truth, signals = experiment(sequence)
    rng, voxels = np.random.default_rng(3), signals @ dictionary.basis.conj()
    guesses = {
        "near": dictionary.search((voxels + 0.01 * complex_noise(rng, *voxels.shape)).astype("F")),
        "none": np.full(60, -1),
        "any": rng.integers(len(dictionary.grid), size=60),
    }[kind]
    found = finish(match(dictionary, voxels, guesses=guesses))
    for name in ("T1", "T2"):
        np.testing.assert_allclose(found.values[name], truth[name], rtol=INTERPOLATED[sequence])


def test_a_grid_too_short_to_interpolate_gives_its_atoms():
    model = experiment("fisp")[0]
    grid = Grid.of({"T1": np.array([600.0, 1200]), "T2": np.array([50.0, 100])})
    dictionary = compressed(model, grid, 4)
    found = finish(match(dictionary, isochromats(model.schedule, 1150, 52) @ dictionary.basis))
    assert (*found.values["T1"], *found.values["T2"]) == pytest.approx((1200, 50))


@both
@pytest.mark.parametrize("fast", [False, True])
def test_noisy_voxels_get_the_atom_of_the_uncompressed_match(sequence, fast):
    model, dictionary, _, signals = experiment(sequence)
    noisy = 1j * signals + 0.01 * complex_noise(np.random.default_rng(1), *signals.shape)
    full = abs(noisy.conj() @ unit_signals(model, dictionary.grid).T).argmax(axis=1)
    found = finish(match(dictionary, noisy @ dictionary.basis.conj(), fast=fast, refine=False))
    assert np.mean(found.atoms == full) > 0.95


def test_among_many_voxels_of_one_tissue_the_odd_ones_still_get_their_atoms(monkeypatch):
    monkeypatch.setattr(search, "_SHARED", 1)  # More would span this small dictionary.
    (_, dictionary, _, signals), rng = experiment("bssfp"), np.random.default_rng(4)
    tissues = signals[np.r_[np.zeros(2000, int), 1:60]] @ dictionary.basis.conj()
    voxels = (tissues + 0.02 * complex_noise(rng, *tissues.shape)).astype(np.complex64)
    units = dictionary.atoms / np.linalg.norm(dictionary.atoms, axis=1, keepdims=True)
    is_best = dictionary.search(voxels) == [abs(units @ one.conj()).argmax() for one in voxels]
    assert min(is_best[:2000].mean(), is_best[2000:].mean()) > 0.98


@given(st.floats(-20, 20), st.floats(0, 2 * np.pi), st.booleans())
def test_scale_and_phase_change_only_the_density(exponent, phase, is_real):
    _, dictionary, truth, signals = experiment("fisp")
    gain = 10**exponent * (np.sign(np.cos(phase)) if is_real else np.exp(1j * phase))
    found = finish(match(dictionary, gain * (signals.real @ dictionary.basis)))
    np.testing.assert_allclose(found.values["T2"], truth["T2"], rtol=0.002)
    np.testing.assert_allclose(found.density, gain, rtol=0.002)


@both
def test_a_covariance_keeps_a_noisy_direction_out_of_the_fit(sequence):
    _, dictionary, truth, signals = experiment(sequence)
    rng, rank = np.random.default_rng(2), dictionary.rank
    bad = complex_noise(rng, rank) if sequence == "bssfp" else rng.standard_normal(rank)
    errors = 0.1 * complex_noise(rng, 60, 1) * bad + 1e-4 * complex_noise(rng, 60, rank)
    voxels = signals @ dictionary.basis.conj() + errors
    covariance = 0.01 * np.outer(bad, bad.conj()) + 1e-8 * np.eye(rank)
    plain, weighted = (finish(match(dictionary, voxels, given)) for given in (None, covariance))
    assert abs(plain.values["T2"] / truth["T2"] - 1).mean() > 0.02
    assert abs(weighted.values["T2"] / truth["T2"] - 1).mean() < 0.003


@both
@pytest.mark.parametrize("seen", [np.arange(240) < 150, np.arange(240) % 3 > 0])
def test_sums_over_some_frames_are_matched_on_those_frames(sequence, seen):
    model, whole, truth, signals = experiment(sequence)
    dictionary, change = whole.on_frames(seen, signals_of(model, whole.grid))
    gram = dictionary.basis.conj().T @ dictionary.basis
    np.testing.assert_allclose(gram, np.eye(dictionary.rank), atol=1e-4)
    sums = (signals * seen) @ whole.basis.conj()
    found = finish(match(dictionary, sums @ change.conj()))
    for name in ("T1", "T2"):
        np.testing.assert_allclose(found.values[name], truth[name], rtol=INTERPOLATED[sequence])


def test_edges_are_the_ends_of_each_axis_and_the_line_where_t2_reaches_t1():
    grid = Grid.of({"T1": np.arange(1.0, 6), "T2": np.arange(1.0, 6), "B1": np.ones(1)})
    edges, values = grid.edges, grid.values()
    inner = ~(edges["T1"] | edges["T2"])
    assert set(edges) == {"T1", "T2"}
    assert np.c_[values["T1"], values["T2"]][inner].tolist() == [[3, 2], [4, 2], [4, 3]]


def test_voxels_that_cannot_be_matched_are_refused():
    dictionary = experiment("fisp")[1]
    with pytest.raises(ReconError, match="rank of 3 at least"):
        finish(match(dictionary.leading(2), np.ones((1, 2))))
    with pytest.raises(ReconError, match="5 coefficients, but the dictionary has rank 12"):
        finish(match(dictionary, np.ones((1, 5))))
    with pytest.raises(ReconError, match="not numbers"):
        finish(match(dictionary, np.full((1, 12), np.nan)))
