import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon.fourier import to_kspace
from recon.noncartesian.encoding import Encoding
from recon.noncartesian.normal import Spreads, Toeplitz
from recon.noncartesian.nufft import Nufft, density_weights
from recon.noncartesian.solve import preconditioner
from recon.noncartesian.stacks import StackNufft
from recon.noncartesian.sums import Arm, ArmSum, Projection, split_values
from recon.noncartesian.trajectory import gap_share
from tests.arm_scans import cartesian, radial, spiral
from tests.scans import relative_error
from tests.support import complex_noise

shapes = st.tuples(st.integers(2, 13), st.integers(2, 13))
seeds = st.integers(0, 1000)
ACCURACY = 5e-4  # Ten times what finufft is asked for.


def exact_dft(points, shape):
    """Return the (sample, voxel) matrix."""
    y, x = (np.indices(shape) - np.array(shape)[:, None, None] // 2).reshape(2, -1)
    return np.exp(-2j * np.pi * (points @ np.array([x, y]))) / np.sqrt(x.size)


@given(shapes, seeds)
def test_the_transform_and_its_adjoint_match_the_exact_dft(shape, seed):
    rng = np.random.default_rng(seed)
    points = rng.uniform(-0.5, 0.5, (40, 2))
    image, values = complex_noise(rng, *shape), complex_noise(rng, 40)
    transform, matrix = Nufft(points, shape), exact_dft(points, shape)
    assert relative_error(transform.forward(image), matrix @ image.ravel()) < ACCURACY
    assert relative_error(transform.adjoint(values).ravel(), matrix.conj().T @ values) < ACCURACY


@given(shapes)
def test_on_a_grid_it_is_the_cartesian_transform_with_unit_weights(shape):
    image, points = (
        complex_noise(np.random.default_rng(0), *shape),
        cartesian(*shape).reshape(-1, 2),
    )
    found = Nufft(points, shape).forward(image).reshape(shape)
    assert relative_error(found, to_kspace(image, (0, 1))) < ACCURACY
    assert density_weights(points, shape) == pytest.approx(1, abs=1e-3)


def test_radial_weights_are_the_area_of_each_ring():
    radii, angles = np.arange(-32, 33) / 64, np.pi * np.arange(80)[:, None] / 80
    points = np.stack([radii * np.cos(angles), radii * np.sin(angles)], -1).reshape(-1, 2)
    weights = density_weights(points, (32, 32)).reshape(80, -1).mean(axis=0)
    # 160 samples share a ring that is half a cell wide. The centre and the rim are no rings.
    assert weights[38:58] == pytest.approx(2 * np.pi * 32 * radii[38:58] * 0.5 / 160, rel=0.03)


@given(shapes, seeds, st.booleans(), st.booleans())
def test_sums_and_toeplitz_give_the_normal_equations_of_all_readouts(shape, seed, real, projects):
    rng = np.random.default_rng(seed)
    basis = complex_noise(rng, 9, 3).astype(np.complex64)
    basis = basis.real if real else basis
    paths = [rng.uniform(-0.5, 0.5, (count, 2)) for count in (7, 11, 4)]
    # The first arm has more frames than the rank, and repeats; the last has a single frame.
    played = [(0, frame) for frame in rng.integers(9, size=14)] + [(1, 2), (1, 5), (1, 2), (2, 8)]
    sums = [ArmSum(path, basis, projects=projects) for path in paths]
    weights = [rng.uniform(0.5, 2, len(path)).astype(np.float32) for path in paths]
    normal = rhs = 0
    for arm, frame in played:
        data = complex_noise(rng, 2, len(paths[arm])).astype(np.complex64)
        sums[arm].add(int(frame), data)
        matrix = np.kron(exact_dft(paths[arm], shape), basis[frame][None])
        back = matrix.conj().T * weights[arm]
        normal, rhs = normal + back @ matrix, rhs + back @ data.T

    projection = Projection.of(*zip(*(one.finish() for one in sums), strict=True))
    images = complex_noise(rng, *shape, 3, 2).astype(np.complex64)
    mapped = Toeplitz.of(projection, np.concatenate(weights), shape)(images).reshape(-1, 2)
    gridded = projection.grid(np.concatenate(weights), shape).reshape(-1, 2)
    assert relative_error(gridded, rhs) < ACCURACY
    assert relative_error(mapped, normal @ images.reshape(-1, 2)) < ACCURACY
    spreads = Spreads.of(projection.points, projection.arms, np.hstack(weights), np.eye(3), shape)
    by_arm = Toeplitz(spreads, projection.grams)(images).reshape(-1, 2)
    assert relative_error(by_arm, normal @ images.reshape(-1, 2)) < ACCURACY


@given(shapes, seeds, st.integers(1, 19), st.booleans())
def test_the_encoding_of_a_stack_is_the_exact_dft_of_each_frame(shape, seed, rank, real):
    rng = np.random.default_rng(seed)
    arms = []
    for frames, samples in ((3, 37), (1, 9), (10, 1)):
        points, rows = rng.uniform(-0.5, 0.5, (samples, 2)), complex_noise(rng, frames, rank)
        points[0] = rng.choice([-0.5, 0, 0.5], 2)  # Its taps wrap around the grid.
        arms.append(Arm(points, rows.real if real else rows, frames, None))
    maps, weights = complex_noise(rng, *shape, 1, 2), rng.uniform(0.5, 2, 47)
    each = [np.kron(exact_dft(arm.points, shape)[None], arm.rows[:, None]) for arm in arms]
    one_coil = np.vstack([own.reshape(-1, own.shape[2]) for own in each])
    matrix = np.vstack([one_coil * np.repeat(coil, rank) for coil in maps.reshape(-1, 2).T])
    by_arm = zip(np.split(weights, [37, 46]), arms, strict=True)
    back = matrix.conj().T * np.tile(np.hstack([np.tile(w, len(a.rows)) for w, a in by_arm]), 2)
    data = complex_noise(rng, 2, len(one_coil)).astype(np.complex64)
    images = complex_noise(rng, *shape, rank, 1).astype(np.complex64)

    projection = Projection.of(arms, split_values(arms, data))
    encoding = Encoding(projection, weights, StackNufft(projection.points, shape), maps)
    predicted = data - encoding.residual(data, images)
    assert relative_error(predicted.ravel(), matrix @ images.ravel()) < ACCURACY
    assert relative_error(encoding.adjoint(data).ravel(), back @ data.ravel()) < ACCURACY
    normal = back @ (matrix @ images.ravel())
    assert relative_error(encoding.normal(images).ravel(), normal) < ACCURACY


@given(shapes, seeds, st.integers(1, 19))
def test_the_preconditioner_undoes_a_periodic_problem(shape, seed, rank):
    rng = np.random.default_rng(seed)
    roots = complex_noise(rng, *shape, rank, rank) / np.sqrt(rank)
    circulant, damping = roots @ roots.conj().mT, 0.05 * np.eye(rank)
    images = complex_noise(rng, *shape, rank, 1)
    spectrum = (circulant + damping) @ np.fft.fft2(images, axes=(0, 1))
    neighbours = sum(np.roll(images, step, axis) for step in (-1, 1) for axis in (0, 1))
    seen = np.fft.ifft2(spectrum, axes=(0, 1)) + 0.3 * (4 * images - neighbours)
    undo = preconditioner(circulant.astype("F"), damping.astype("f"), 0.3)
    assert relative_error(undo(seen.astype(np.complex64)), images) < 1e-4


def test_an_arm_keeps_no_more_rows_than_the_rank():
    rng = np.random.default_rng(0)
    summed = ArmSum(np.zeros((5, 2)), rng.standard_normal((500, 4)).astype(np.float32))
    for frame in range(500):
        summed.add(frame, complex_noise(rng, 2, 5))
    arm, values = summed.finish()
    assert (arm.readouts, values.shape) == (500, (2, 4, 5))


def test_gaps_follow_the_undersampling():
    def gaps(arms):
        return gap_share(arms.reshape(-1, 2), (64, 64), 0.5)

    assert gaps(cartesian(64, 64)) < 0.01
    assert gaps(spiral(64)) < 0.01
    assert gaps(radial(64, 144)) < 0.01
    # Lines four cells apart, each covering a band of nearly 2 × 0.85.
    assert gaps(cartesian(64, 64)[::4]) == pytest.approx(0.6, abs=0.04)
