"""The compiled loops check no index, so each runs inside a margin that it must leave alone."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numba import njit

from recon.compiled.fft import plans, transform_columns
from recon.compiled.products import multiply
from tests.scans import relative_error
from tests.support import complex_noise

generators = st.integers(0, 999).map(np.random.default_rng)
sizes = st.integers(1, 37)
ROUNDING, MARGIN = 5e-6, 32


def within_margins(shape, kind):
    """Return a contiguous array of NaN, and the NaN on each side of it."""
    room = np.full(np.prod(shape) + 2 * MARGIN, np.nan, kind)
    return room[MARGIN:-MARGIN].reshape(shape), (room[:MARGIN], room[-MARGIN:])


@njit
def product(left, right, out):
    multiply(left, right, out)


@given(sizes, sizes, sizes, st.sampled_from("fF"), generators)
def test_products_of_any_size(rows, inner, columns, kind, rng):
    left, right = complex_noise(rng, rows, inner), complex_noise(rng, inner, columns)
    left, right = ((one if kind == "F" else one.real).astype(kind) for one in (left, right))
    out, margins = within_margins((rows, columns), kind)
    product(left, right, out)
    np.testing.assert_allclose(out, left.astype(complex) @ right, atol=ROUNDING * inner)
    assert np.isnan(margins).all()


@pytest.mark.parametrize("size", [*range(1, 34), 60, 77, 96, 127, 256, 360])
def test_the_transform_of_any_length_is_numpys(size):
    rng = np.random.default_rng(size)
    values = complex_noise(rng, 2, size, rng.integers(1, 20)).astype(np.complex64)
    for origin in (0, size // 2):
        moved = np.roll(values.astype(complex), -origin, 1)
        both = np.fft.fft(moved, axis=1), np.fft.ifft(moved, axis=1, norm="forward")
        for plan, expected in zip(plans(size), both, strict=True):
            out, margins = within_margins(values.shape, np.complex64)
            transform_columns(values, plan, origin, out)
            assert relative_error(out, np.roll(expected, origin, 1)) < ROUNDING
            assert np.isnan(margins).all()


def test_a_processor_without_wide_registers_gives_the_same(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", __file__, "-k", "any_size or any_length"]
    done = subprocess.run(command, env=os.environ | plain, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
