import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadgets import Notice
from gadgets.builtin.accumulate import Accumulate
from gadgets.kspace import KSpace
from mrdio.errors import InputError
from mrdio.standard import Flag
from tests.scans import (
    edited,
    lines,
    noise_scans,
    one_by_one,
    phantom_kspace,
    scan_header,
    shuffled,
)

SHAPE = (1, 24, 12)
HEADER, KSPACE = scan_header(SHAPE), phantom_kspace(SHAPE, 2)
ROWS = np.arange(24)
PARTIAL = (ROWS % 2 == 0) | (abs(ROWS - 12) < 5)


def series(count, sampled=True, flagged=False, **fields):
    frames = [lines(KSPACE * (1 + n), sampled, repetition=n, **fields) for n in range(count)]
    for frame in frames:
        frame.heads["flags"][-1] = Flag.LAST_IN_SLICE * flagged
    return frames


def run(batches, header=HEADER, **settings):
    """Return the frames, how many batches had been read when each left, and the notices."""
    read = []
    source = (read.append(message) or message for message in [header, *batches])
    out = [(message, len(read) - 1) for message in Accumulate(**settings)(source)]
    frames, times = zip(*(pair for pair in out if isinstance(pair[0], KSpace)), strict=True)
    return frames, list(times), [message for message, _ in out if isinstance(message, Notice)]


@pytest.mark.parametrize(
    ("batches", "expected"),
    [
        (series(4), [2, 3, 4, 4]),
        (series(4, PARTIAL, flagged=True), [2, 3, 4, 4]),
        (series(4, PARTIAL), [4, 4, 4, 4]),
        (series(4, flagged=True)[::-1], [4, 4, 4, 4]),
    ],
)
def test_a_frame_leaves_early_only_when_it_has_ended(batches, expected):
    assert run(batches)[1] == expected


def test_a_frame_waits_for_the_averages_that_the_header_declares():
    header = scan_header(SHAPE, limits={"average": (0, 1, 0)})
    batches = [*series(3, flagged=True), *series(3, flagged=True, average=1)]
    frames, _, notices = run(batches, header)
    assert [frame.counts.min() for frame in frames] == [2, 2, 2]
    assert not notices


def test_late_repeats_make_no_second_frame_and_are_reported():
    late = [*series(3), noise_scans(np.random.default_rng(0), np.eye(2))]
    frames, _, notices = run([*series(3), *late])
    assert [frame.counters()["repetition"] for frame in frames] == [0, 1, 2]
    assert "accumulate.early=false" in notices[0].text
    frames, _, notices = run([*series(3), *late], early=False)
    assert [frame.counts.min() for frame in frames] == [2, 2, 2]
    assert not notices


@given(st.integers(0, 1000), st.booleans())
def test_any_order_with_repeats_gives_the_same_frames(seed, flagged):
    batches = series(3, PARTIAL, flagged)
    frames, _, notices = run(shuffled(np.random.default_rng(seed), *batches, batches[1][:5]))
    assert len(frames) == 3
    assert not notices
    for number, frame in enumerate(frames):
        assert np.allclose(frame.data[:, 0], (1 + number) * KSPACE * PARTIAL[:, None])
        assert frame.counts.sum() == 12 * (PARTIAL.sum() + 5 * (number == 1))


def test_contrasts_wait_for_each_other_on_their_axis():
    header = scan_header(SHAPE, limits={"contrast": (0, 2, 0)})
    echoes = [lines(KSPACE / (1 + echo), contrast=echo) for echo in (2, 0, 1)]
    (frame,), _, _ = run(one_by_one(*echoes), header, contrasts=True)
    assert np.allclose(frame.data, np.stack([KSPACE, KSPACE / 2, KSPACE / 3], axis=1))
    assert frame.counters(2)["contrast"] == 2


def test_a_frame_past_the_limit_is_refused_before_it_is_allocated():
    header = scan_header((64, 4096, 12), limits={"contrast": (0, 60000, 0)})
    with pytest.raises(InputError, match="past the limit"):
        run([edited(lines(KSPACE))], header, contrasts=True)
