"""Scans that cannot support a map get a warning or a clear error."""

import numpy as np
import pytest

from mrdio.errors import InputError
from tests.relaxation_scans import TE, TI, header_with, ir_scan, run
from tests.scans import edited
from tests.support import complex_noise

SHAPE = (1, 16, 16)
KERNELS = {"kernel1": "ir", "kernel2": "t2"}


@pytest.fixture(scope="module")
def scan():
    return ir_scan(0, SHAPE)


def assert_warns(messages, words, **settings):
    assert any(words in warning for warning in run(messages, **settings)[1])


@pytest.mark.parametrize(
    ("lists", "user", "words"),
    [
        ({"TE": TE.tolist()}, KERNELS, "no TI list"),
        ({"TI": TI.tolist()}, KERNELS, "no TE list"),
        ({"TI": TI.tolist(), "TE": 7.0}, KERNELS, "only 1 different in its TE list"),
        ({"TI": TI[:15].tolist(), "TE": TE.tolist()}, KERNELS, "TI list has only 15"),
        ({"TE": TE.tolist()}, {"kernel2": "t2"}, "set varies"),
        ({"TE": TE.tolist()}, {"kernel1": "t2", "kernel2": "t2"}, "user parameter tau1"),
    ],
)
def test_a_header_without_its_lists_is_refused(scan, lists, user, words):
    with pytest.raises(InputError, match=words):
        run([header_with(SHAPE, lists, **user), scan.readouts])


def test_kernels_are_inferred_with_a_warning(scan):
    assert_warns(
        [header_with(SHAPE, {"TI": TI.tolist(), "TE": TE.tolist()}), scan.readouts], "ir,t2"
    )


def test_thin_sampling():
    assert_warns(ir_scan(1, SHAPE, share=0.02).messages, "too thin")


def test_a_scan_that_stops_after_the_short_inversion_times():
    share = 0.4 * (TI < 200)[:, None, None, None]
    assert_warns(ir_scan(1, SHAPE, share=share).messages, "too thin")


def test_a_phase_that_changes_between_echoes(scan):
    turns = np.exp(0.5j * (scan.readouts.counter("contrast") % 2))[:, None, None]
    data = edited(scan.readouts, scan.readouts.data * turns)
    assert_warns([scan.header, scan.noise, data], "scatter")


def test_the_wrong_kernel(scan):
    assert_warns(scan.messages, "residual is far above", project__kernels="sr,t2")


def test_a_grid_that_misses_the_pools(scan):
    assert_warns(scan.messages, "grid's edge (T2 = 60", ilt__t2_range="5,60")


def test_much_noise():
    assert_warns(ir_scan(1, SHAPE, noise=0.03).messages, "times the noise")


@pytest.mark.parametrize("level", [0, 0.002])
def test_a_scan_without_signal_has_empty_maps(scan, level):
    noise = level * complex_noise(np.random.default_rng(0), *scan.readouts.data.shape)
    maps, warnings = run([scan.header, edited(scan.readouts, noise)])
    assert not maps["T1"].any()
    assert any("No voxel" in warning for warning in warnings)
