"""The chain `dsi` on k-space."""

from typing import get_args

import numpy as np
import pytest

from gadgets import load_chain
from gadgets.builtin.volume_counter import Dimension
from gadgets.kspace import KSpace
from mrdio import InputError
from tests.dsi_scans import ball, diffusion_header, run, subset, table, tensors
from tests.scans import (
    edited,
    lines,
    phantom_kspace,
    relative_error,
    shuffled,
    true_image,
)
from tests.support import complex_noise

POINTS, SHAPE = ball(13), (1, 24, 22)
KSPACE, DECAY = phantom_kspace(SHAPE), tensors(POINTS, [[1, 2, 0], [0, -1, 3]])
TRUTH = DECAY[:, None, None, None] * true_image(SHAPE)
KEPT = subset(POINTS, np.random.default_rng(0), 4)


def header(dimension="contrast"):
    return diffusion_header(*table(POINTS), SHAPE, dimension)


def volume(index, dimension="contrast", gain=1.0, **fields):
    place = {"user": np.eye(8)[int(dimension[5:])] * index} if "user" in dimension else {}
    # Motion gives each shot its own phase.
    kspace = KSPACE * DECAY[index] * gain * np.exp(1j * index)
    return lines(kspace, **(place or {dimension: index}), **fields)


@pytest.mark.parametrize("dimension", get_args(Dimension)[:7])
def test_any_counter_may_count_the_volumes(dimension):
    maps, warnings = run([header(dimension), *(volume(i, dimension) for i in KEPT[::-1])])
    assert relative_error(maps["dwi"], TRUTH) < 0.04
    assert not warnings


@pytest.mark.parametrize(
    ("counter", "is_shuffled"),
    [("average", False), ("average", True), ("repetition", False), ("segment", False)],
)
def test_repeats_of_b0_are_averaged_whatever_their_phase(counter, is_shuffled):
    volumes = [volume(0, gain=0.9), *map(volume, KEPT[1:]), volume(0, gain=-1.1, **{counter: 1})]
    volumes = shuffled(np.random.default_rng(1), *volumes) if is_shuffled else volumes
    maps, warnings = run([header(), *volumes])
    assert relative_error(maps["magnitude"], TRUTH[:1]) < 0.01
    assert relative_error(maps["dwi"], TRUTH) < 0.04
    assert not warnings


def test_volumes_leave_k_space_as_they_end():
    arrived = []

    def source():
        yield header()
        for index in KEPT:
            arrived.append(index)
            yield volume(index)

    stream = source()
    for stage in load_chain("dsi").stages[:4]:
        stream = stage.gadget(stream)
    next(message for message in stream if isinstance(message, KSpace))
    assert len(arrived) == 2


def test_maps_from_b0_lower_the_noise_floor():
    rng, bright = np.random.default_rng(2), TRUTH[0] > 0.5 * TRUTH.max()
    noise = 0.04 * TRUTH.max()
    clean = [volume(index) for index in KEPT]
    noisy = [edited(one, one.data + noise * complex_noise(rng, *one.data.shape)) for one in clean]
    dwi = run([header(), *noisy])[0]["dwi"]
    excess = np.mean(dwi[KEPT[1:]][:, bright] ** 2 - TRUTH[KEPT[1:]][:, bright] ** 2) / noise**2
    assert excess == pytest.approx(1, abs=0.5)  # A root sum of squares of 4 coils adds 4.


def test_every_other_line_suffices_with_a_centre_at_b0():
    rows = np.arange(SHAPE[1])
    centre = (rows % 2 == 0) | (np.abs(rows - 12) < 8)
    volumes = [volume(index)[rows % 2 == 0 if index else centre] for index in KEPT]
    assert relative_error(run([header(), *volumes])[0]["dwi"], TRUTH) < 0.1


def test_several_echoes_and_unlisted_volumes_are_refused():
    with pytest.raises(InputError, match="one echo only"):
        run([header("set"), volume(5, "set", contrast=1)])
    with pytest.raises(InputError, match="lists only 203"):
        run([header(), edited(volume(0), contrast=203)])
    with pytest.raises(InputError, match="no counter"):
        run([header("direction"), volume(0)])
