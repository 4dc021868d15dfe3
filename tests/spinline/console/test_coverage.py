import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mrdio.readouts import Readouts
from mrdio.standard import Flag
from spinline.console.coverage import Coverage
from tests.gadgets.server.support import header

COUNTERS = ("set", "contrast", "phase", "kspace_encode_step_2", "kspace_encode_step_1")
SIZES = (3, 4, 2, 5, 6)


def readouts(rows, counters=COUNTERS):
    batch = Readouts.build(np.ones((len(rows), 1, 2)))
    for counter, values in zip(counters, np.transpose(rows), strict=True):
        batch.heads["idx"][counter] = values
    return batch


def pictures(coverage):
    return [np.reshape(panel["counts"], panel["shape"]) for panel in coverage.panels()]


@given(
    st.lists(st.lists(st.tuples(*(st.integers(0, n - 1) for n in SIZES)), min_size=1), min_size=1)
)
def test_each_readout_is_counted_once_however_it_is_batched(batches):
    limits = {
        f"encoding/encodingLimits/{name.replace('encode', 'encoding')}/maximum": size - 1
        for name, size in zip(COUNTERS, SIZES, strict=True)
    }
    coverage, truth = Coverage(), np.zeros(SIZES, int)
    coverage.expect(header().replacing(limits), {})
    for rows in batches:
        noise = readouts(rows)
        noise.heads["flags"] = Flag.NOISE
        coverage.add(noise)
        coverage.add(readouts(rows))
        np.add.at(truth, tuple(np.transpose(rows)), 1)
        times, space = pictures(coverage)
        np.testing.assert_array_equal(times, truth.sum(axis=(2, 3, 4)))
        np.testing.assert_array_equal(space, truth.sum(axis=(0, 1)))


def test_the_largest_counters_give_a_small_picture():
    coverage = Coverage()
    coverage.add(readouts([[0] * 5, [65535] * 5]))
    for picture in pictures(coverage):
        assert picture.size < 200_000
        assert picture.flat[0] == picture.flat[-1] == 1


def test_a_counter_that_a_setting_moves_is_followed():
    coverage = Coverage()
    coverage.expect(header(), {"prepare.tau1": "repetition"})
    coverage.add(readouts([[0], [2], [2]], ["repetition"]))
    assert coverage.panels()[0]["axes"] == ["τ1"]
    assert pictures(coverage)[0].tolist() == [1, 0, 2]
