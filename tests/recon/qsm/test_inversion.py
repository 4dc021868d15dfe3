import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recon.qsm.dipole import Dipole, closed_form, iterative, total_variation
from recon.qsm.grid import Grid
from recon.qsm.lcurve import WEIGHTS, l_curve
from recon.solvers import last
from tests.qsm_scans import brain, places, sphere_field, spheres

AXIAL = (1, 0, 0)


def test_the_kernel_gives_the_field_of_a_sphere_in_an_oblique_grid_of_oblong_voxels():
    shape, voxel, main = (40, 61, 64), (1.5, 1, 1), np.array([0.8, 0.48, -0.36])
    where, grid = places(shape, voxel), Grid(shape, voxel)
    distance = np.linalg.norm(where, axis=-1)
    chi = (1 - np.tanh((distance - 7) / 1.2)) / 2  # Shells add up, so a soft edge does no harm.
    radius = np.cbrt(chi.sum() * np.prod(voxel) * 3 / (4 * np.pi))

    field = grid.image(Dipole(grid, main).kernel() * grid.spectrum(chi))

    # The field peaks at 2/3; the sphere's periodic copies add up to 2 % of that.
    away = (distance < 3) | ((distance > 11) & (distance < 20))
    assert np.abs(field - sphere_field(where, radius, main))[away].max() < 0.012


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    shape=st.tuples(*[st.integers(5, 12)] * 3),
    voxel=st.tuples(*[st.floats(0.5, 2)] * 3),
    main=st.tuples(st.floats(0.1, 1), st.floats(-1, 1), st.floats(-1, 1)),
    weight=st.floats(0.003, 0.3),
)
def test_conjugate_gradients_converge_to_the_closed_form(shape, voxel, main, weight):
    field = np.random.default_rng(0).standard_normal(shape)
    model = Dipole(Grid(shape, voxel), main)

    exact, found = closed_form(field, model, weight), last(iterative(field, model, weight), 500)

    assert np.linalg.norm(found - exact) < 1e-3 * np.linalg.norm(exact)


def test_the_l_curve_has_the_norms_of_the_solutions_themselves():
    field = spheres((24, 25, 26), background=0).field
    model = Dipole(grid := Grid(field.shape, (1, 1, 1)), AXIAL)
    curve = l_curve(field, model)
    for index in (60, 80, 100):
        chi = closed_form(field, model, WEIGHTS[index])
        residual = field - grid.image(model.kernel() * grid.spectrum(chi))
        steps = [chi - np.roll(chi, 1, axis) for axis in range(3)]
        # The curve is summed over bins of k-space, which costs a few per cent.
        assert curve.residual[index] == pytest.approx(residual.std() * field.size**0.5, rel=0.05)
        assert curve.roughness[index] == pytest.approx(np.linalg.norm(steps), rel=0.05)


@pytest.mark.parametrize("noise", [0.001, 0.01])
def test_the_chosen_weight_is_as_good_as_the_best(noise):
    subject = spheres(background=0)
    field = subject.field + np.random.default_rng(0).normal(0, noise, subject.field.shape)
    model = Dipole(Grid(field.shape, (1, 1, 1)), AXIAL)

    chosen = closed_form(field, model, l_curve(field, model).least_error())

    best = min(subject.error(closed_form(field, model, weight)) for weight in WEIGHTS[::5])
    assert subject.error(chosen) < 1.05 * best


def test_model_error_in_a_brain_calls_for_far_more_smoothing():
    def weight(model_error):
        subject = brain((48, 48, 48), model_error=model_error, background=0)
        return l_curve(subject.field, Dipole(Grid((48, 48, 48), (1, 1, 1)), AXIAL)).least_error()

    assert weight(0) < 0.005
    assert 0.04 <= weight(1) <= 0.2


def test_total_variation_starts_at_the_closed_form_and_ignores_untrusted_voxels():
    subject = spheres(background=0)
    model, inside = Dipole(Grid((40, 40, 40), (1, 1, 1)), AXIAL), subject.density > 0
    field = subject.field * inside
    estimates, closed = (
        total_variation(field, inside * 1.0, model, 0.01),
        closed_form(field, model, 0.01),
    )

    np.testing.assert_allclose(next(estimates), closed, atol=1e-6)
    assert subject.error(last(estimates, 30) * inside) < 0.6 * subject.error(closed * inside)
