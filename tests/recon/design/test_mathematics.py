import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from recon.design.bounds import cramer_rao
from recon.design.coherence import frame_coherence, side_lobes
from recon.design.statistics import correlation, least_success_rate, paired_fisher_test


def test_a_flat_frame_is_the_least_coherent_and_a_spike_the_most():
    flat, spikes = np.fft.fft(np.eye(8), norm="ortho"), np.eye(8)

    assert frame_coherence([flat[:, :2], flat[:, :4]]) == pytest.approx(np.full((8, 8), 2))
    assert frame_coherence([spikes[:, :2], spikes[:, :4]]).max() == 64 / 4


@given(st.integers(1, 6), st.integers(3, 17))
def test_side_lobes_of_known_patterns(partitions, lines):
    full = np.ones((partitions, lines), bool)
    one_missing = full.copy()
    one_missing[0, 1] = False

    assert side_lobes(full) == pytest.approx(0, abs=1e-6)
    assert side_lobes(one_missing) == pytest.approx(1 / (full.size - 1), rel=1e-4)
    assert side_lobes(np.tile([True, False], (partitions, lines))) == pytest.approx(1)


def test_the_bound_of_two_echoes_is_the_propagated_error():
    # T2 = Δt / log(s1 / s2), so σ / T2 = (T2 / Δt) noise sqrt(1 / s1² + 1 / s2²).
    times, signals = np.array([10.0, 70.0]), 3 * np.exp(-np.array([10, 70]) / 50)

    bounds = cramer_rao(["t2"], [times], np.array([3.0]), np.array([[50.0]]), 0.01)

    assert bounds.means[0] == pytest.approx(50 / 60 * 0.01 * np.linalg.norm(1 / signals))


def test_least_squares_reaches_the_bounds_at_high_snr():
    rng = np.random.default_rng(0)
    tau1, tau2 = rng.uniform(20, 3000, 150), rng.uniform(5, 300, 150)

    def model(_, a, b, t1a, t1b, t2a, t2b):
        pools = (a, t1a, t2a), (b, t1b, t2b)
        return sum(c * (1 - 2 * np.exp(-tau1 / t1)) * np.exp(-tau2 / t2) for c, t1, t2 in pools)

    truth = [0.6, 1.4, 300, 900, 25, 120]
    noisy = model(None, *truth) + 1e-3 * rng.standard_normal((300, 150))
    fits = np.array([optimize.curve_fit(model, None, data, truth)[0] for data in noisy])
    shares, logs = fits[:, :2] / fits[:, :2].sum(1, keepdims=True), np.log(fits[:, 2:])
    logs = logs.reshape(-1, 2, 2)  # (trial, axis, pool).

    positions = np.array([[300.0, 25], [900, 120]])
    bounds = cramer_rao(["ir", "t2"], [tau1, tau2], np.array(truth[:2]), positions, 1e-3)

    # The scatter of 300 fits is itself known to 4 %.
    assert bounds.fractions == pytest.approx(shares.std(0), rel=0.12)
    assert bounds.positions == pytest.approx(logs.std(0).T, rel=0.12)
    assert bounds.means == pytest.approx((logs * shares[:, None]).sum(2).std(0), rel=0.12)


def test_too_few_different_times_have_no_bound():
    times = np.repeat([10.0, 50, 90], 5)

    bounds = cramer_rao(["t2"], [times], np.ones(2), np.array([[20.0], [80]]), 0.01)

    assert np.isinf(bounds.fractions).all()


@given(st.integers(0, 1000), st.integers(2, 40))
def test_the_paired_test_agrees_with_scipy(seed, count):
    z = np.random.default_rng(seed).normal(2, 0.3, (2, count))
    expected = stats.ttest_rel(*z, alternative="greater")

    test = paired_fisher_test(*np.tanh(z))

    assert (test.t, test.p) == pytest.approx((expected.statistic, expected.pvalue), rel=1e-6)
    assert correlation(*z) == pytest.approx(stats.pearsonr(*z).statistic)


def test_no_test_without_a_difference_or_a_second_pair():
    assert paired_fisher_test([1, 0.9], [1, 0.9]) is None
    assert paired_fisher_test([0.9], [0.8]) is None
    assert paired_fisher_test([1, 1, 1], [0.9, 0.8, 0.85]).p < 0.01


def test_the_least_success_rate_makes_the_result_a_one_in_twenty_event():
    assert least_success_rate(10, 10) ** 10 == pytest.approx(0.05)
    assert stats.binom.sf(44, 50, least_success_rate(45, 50)) == pytest.approx(0.05)
    assert least_success_rate(0, 10) == 0
