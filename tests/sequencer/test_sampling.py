import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrdio.errors import InputError
from sequencer.loading import load_protocol
from sequencer.sampling import random_order, random_trains, uniform
from sequencer.shots import Shots
from tests.sequencer.support import small


def test_the_generator_is_splitmix64():
    # The reference implementation's first outputs for the seed 1234567.
    known = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert uniform((3,), 1234567) == pytest.approx(np.array(known, float) / 2**64, abs=1e-15)


def test_released_lists_never_change():
    """People publish a protocol and a seed in place of the list."""
    table = load_protocol("relaxometry").shots().table
    assert table[[0, 1, -1]].tolist() == [
        [0, 20, 0, 0, 39, 0],
        [0, 20, 1, 0, 44, 0],
        [229, 18, 31, 0, 39, 0],
    ]
    assert load_protocol("cartesian").shots()["ky"][-5:].tolist() == [98, 34, 24, 86, 20]


@given(
    st.tuples(*[st.integers(1, 5)] * 4, st.integers(4, 9)),
    st.floats(1, 4),
    st.integers(0, 2**53),
)
def test_trains_are_whole_even_and_never_repeat_a_point(sizes, acceleration, seed):
    recoveries, bins, echoes, partitions, lines = sizes
    arguments = {"tau1_index": recoveries, "bin": bins}, echoes, np.ones((partitions, lines))
    shots = random_trains(*arguments, acceleration, seed)

    assert len(shots) == round(recoveries * bins * partitions * lines / acceleration)
    assert len(np.unique(shots.table[:, 1:], axis=0)) == shots.readouts == len(shots) * echoes
    assert (shots.table[:, 1:] < [recoveries, echoes, bins, lines, partitions]).all()
    preparation = (shots["tau1_index"] * bins + shots["bin"]).reshape(-1, echoes)
    assert (preparation == preparation[:, :1]).all()
    counts = np.cumsum(preparation[:, :1] == np.arange(recoveries * bins), axis=0)
    assert np.ptp(counts, axis=1).max() <= 1  # In every prefix.
    full = random_trains(*arguments, 1, seed)
    assert np.array_equal(full.first(len(shots)).table, shots.table)


def test_a_short_prefix_samples_k_evenly_and_each_echo_has_its_own():
    shots = load_protocol("relaxometry").shots().first(48)
    counts = np.bincount(shots["ky"], minlength=48)
    assert np.sum((counts - 32) ** 2 / 32) < 83  # χ² with 47 degrees of freedom, at p = 0.001.
    assert min(len(set(shot["ky"])) for shot in shots.blocks()) > 16


def test_another_seed_gives_another_list():
    assert not np.array_equal(small(seed=1).shots().table, small(seed=2).shots().table)


def test_weights_set_the_chance_of_coming_first():
    first = random_order((6000, 3), 5, weights=[1, 2, 3])[:, 0]
    assert np.bincount(first) / 6000 == pytest.approx([1 / 6, 2 / 6, 3 / 6], abs=0.02)


def test_acceleration_cuts_scan_time_and_skipped_echoes_do_not():
    protocol = small(acceleration=4)
    assert protocol.scan_time(protocol.shots()) == 6 * 12 / 4 * 20
    ragged = Shots.build(tau2_index=np.arange(3), ky=[[0, -1, -1], [1, 2, 3]])
    assert (ragged.readouts, protocol.scan_time(ragged)) == (4, 40)


def test_an_axis_that_is_no_echo_train_costs_a_shot_for_each_point():
    shots = small(tau2={"kernel": "diffusion", "values": [0, 500, 1000]}).shots()
    assert len(shots) == shots.readouts == 6 * 3 * 12 / 2


def test_a_cartesian_scan_starts_with_its_centre():
    lines = load_protocol("cartesian").shots()["ky"]
    assert sorted(lines[:20]) == list(range(54, 74))
    assert len(set(lines)) == 43


def test_lists_past_the_limits_are_refused():
    with pytest.raises(InputError, match="leaves none"):
        small(acceleration=100).shots()
    with pytest.raises(InputError, match="points allowed"):
        small(geometry={"matrix": [16, 2048, 2048]}).shots()
