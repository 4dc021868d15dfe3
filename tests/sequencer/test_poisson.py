import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

from sequencer.loading import from_table
from sequencer.poisson import complementary_poisson_disc, k_support, scaled_density
from sequencer.sampling import k_radius
from sequencer.trains import radial_trains

quick = settings(max_examples=20, deadline=None, derandomize=True)
seeds = st.integers(0, 2**53)


def msi(lines, partitions, bins, **changes):
    table = {"geometry": {"matrix": [8, lines, partitions]}, "bins": {"count": bins}}
    table["geometry"]["fov"] = [200, 200, 100]
    return from_table({"kind": "msi", **table, **changes}, folder=None)


def points(shots):
    return np.stack([shots["bin"], shots["kz"], shots["ky"]], axis=1)


def nearest(where):
    return KDTree(where).query(where, 2)[0][:, 1]


@quick
@given(
    st.integers(33, 70),
    st.integers(5, 13),
    st.integers(1, 13),
    st.sampled_from([3, 16, 23.8, 38.2]),
    seeds,
)
def test_the_acceleration_is_met_with_no_point_twice(lines, partitions, bins, acceleration, seed):
    full = lines * partitions * bins
    assume(full / acceleration >= 26)
    shots = msi(lines, partitions, bins, acceleration=acceleration, seed=seed).shots()

    assert full / shots.readouts == pytest.approx(acceleration, rel=0.02)
    assert len(np.unique(points(shots), axis=0)) == shots.readouts
    assert np.ptp(np.bincount(shots["bin"], minlength=bins)) <= 1
    ky, kz = shots["ky"] - lines // 2, shots["kz"] - partitions // 2
    assert np.hypot(2 * ky / lines, 2 * kz / partitions).max() <= 1
    assert shots["ky"].min() >= 0.42 * lines - 0.5


@quick
@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 9), st.floats(0, 1), seeds)
def test_any_count_up_to_the_whole_support_is_met(bins, partitions, lines, share, seed):
    support = k_support(partitions, lines, fraction=0.6, elliptical=True)
    weights = support / (1 + 30 * k_radius(partitions, lines) ** 2)
    for count in (max(1, round(share * bins * support.sum())), bins * support.sum()):
        sampled = complementary_poisson_disc(weights, bins, count, seed)
        assert sampled.sum() == count
        assert not (sampled & ~support).any()


@quick
@given(st.integers(2, 12), seeds)
def test_bins_share_out_k_space_between_them(bins, seed):
    """No k is taken twice until every k is taken once; at random, a third would be missed."""
    for count in (200, 279, 400):
        times = complementary_poisson_disc(np.ones((9, 31)), bins, count, seed).sum(axis=0)
        assert np.count_nonzero(times) == min(count, 9 * 31)


@quick
@given(st.sampled_from([16, 23.8, 38.2]), seeds)
def test_samples_keep_their_distance(acceleration, seed):
    count = round(12 * 15 * 47 / acceleration)
    sampled = complementary_poisson_disc(np.ones((15, 47)), 12, count, seed)
    # Spheres dropped at random jam at 38 % of the volume, with a diameter of 0.9 mean spacings.
    assert nearest(np.argwhere(sampled)).min() >= 0.65 * np.cbrt(acceleration)


@pytest.mark.parametrize("acceleration", [16, 23.8, 38.2])
def test_density_falls_and_distance_grows_outwards_at_the_papers_size(acceleration):
    where = points(msi(256, 24, 24, acceleration=acceleration).shots())
    assert 24 * 24 * 256 / len(where) == pytest.approx(acceleration, rel=1e-3)

    radius = np.hypot(where[:, 1] / 12 - 1, where[:, 2] / 128 - 1)
    assert nearest(where)[radius > 0.7].min() > 1
    assert nearest(where)[radius > 0.7].mean() > 1.5 * nearest(where)[radius < 0.2].mean()
    counts = np.zeros((24, 256))
    np.add.at(counts, (where[:, 1], where[:, 2]), 1)
    rings = np.hypot(*np.ix_(np.arange(24) / 12 - 1, np.arange(128, 256) / 128 - 1))
    centre, edge = counts[:, 128:][rings < 0.1], counts[:, 128:][(rings > 0.9) & (rings < 1)]
    assert centre.mean() / edge.mean() == pytest.approx((1 + 11 * 0.95**2) / 1.05, rel=0.3)


def test_a_density_that_would_pass_one_is_capped():
    assert scaled_density(np.array([10.0, 2, 1, 0]), 1.9) == pytest.approx([1, 0.6, 0.3, 0])


def test_the_seed_alone_picks_the_pattern():
    first, again, other = (msi(40, 9, 6, seed=seed).shots().table for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@quick
@given(st.integers(1, 6), st.integers(1, 30), st.floats(0.02, 1), seeds)
def test_trains_hold_one_bin_and_run_outwards(bins, length, share, seed):
    sampled = np.random.default_rng(seed).random((bins, 7, 20)) < share
    assume(sampled.any())
    shots = radial_trains(sampled, length)

    assert sorted(points(shots).tolist()) == np.argwhere(sampled).tolist()
    assert not shots["tau2_index"].any()
    assert len(shots) <= bins * -(-sampled.sum(axis=(1, 2)).max() // length)
    trains = list(shots.blocks())
    assert all(train.readouts <= length and np.ptp(train["bin"]) == 0 for train in trains)
    echo = np.concatenate([np.arange(train.readouts) for train in trains])
    radius = np.hypot((shots["kz"] - 3) / 7, (shots["ky"] - 10) / 20)
    for own in (shots["bin"] == index for index in range(bins)):
        by_echo = radius[own][np.lexsort((radius[own], echo[own]))]
        assert (np.diff(by_echo) > -1e-12).all()
