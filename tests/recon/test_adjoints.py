"""<A x, y> = <x, A^H y> for the operators that come as pairs, on grids of any size."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon.annihilation.encoding import Samples
from recon.cartesian.sense import sense_normal
from recon.fourier import to_image, to_kspace
from recon.qsm.dipole import Dipole
from recon.qsm.grid import Grid
from tests.scans import coil_images
from tests.support import complex_noise

shapes = st.tuples(*[st.integers(1, 7)] * 3)
generators = st.integers(0, 999).map(np.random.default_rng)


def assert_adjoint(x, forward, y, backward):
    assert (forward.shape, backward.shape) == (y.shape, x.shape)
    rounding = 1e-5 * np.linalg.norm(x) * np.linalg.norm(y)  # Single precision.
    assert np.vdot(y, forward) == pytest.approx(np.vdot(backward, x), abs=rounding)


@given(shapes, generators)
def test_fourier_transforms(shape, rng):
    x, y = complex_noise(rng, 2, *shape)
    assert_adjoint(x, to_kspace(x, (0, 1, 2)), y, to_image(y, (0, 1, 2)))


@given(shapes, generators)
def test_the_gradient_of_anisotropic_voxels(shape, rng):
    dipole = Dipole(Grid(shape, tuple(rng.uniform(0.5, 3, 3))), (1, 0, 0))
    x, y = rng.standard_normal(shape), rng.standard_normal((3, *shape))
    assert_adjoint(x, dipole.gradient(x), y, dipole.gradient_adjoint(y))


@given(shapes, generators, st.booleans())
def test_the_encoding_of_an_echo_train_and_its_normal_operator(shape, rng, whole_lines):
    maps, x = complex_noise(rng, 3, *shape[1:]), complex_noise(rng, *shape)
    weights = rng.integers(0, 3, (*shape[:2], 1 if whole_lines else shape[2])) * np.ones(shape)
    views = (maps[:, None] * x)[:, :, None]
    forward = coil_images(views.conj()).conj()[:, :, 0]
    y = complex_noise(rng, 3, *shape)

    assert_adjoint(x, weights * forward, y, Samples(y, weights, 0).adjoint(maps))
    measured = Samples(forward, weights, 0)
    np.testing.assert_allclose(measured.normal(maps)(x), measured.adjoint(maps), atol=1e-3)


@given(shapes, generators)
def test_the_normal_operator_of_parallel_imaging_is_its_own(shape, rng):
    normal = sense_normal(complex_noise(rng, 3, *shape), rng.random(shape, np.float32))
    x, y = complex_noise(rng, 2, *shape)
    assert_adjoint(x, normal(x), y, normal(y))
