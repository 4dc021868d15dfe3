from dataclasses import replace

import h5py
import numpy as np
import pytest

from gadgets import load_chain, run_chain
from mrdio import Image, InputError
from mrdio.recording import read_recording
from recon.scoring import voxel_error
from tests.arm_scans import (
    TRUTH,
    along,
    cartesian,
    image_scan,
    labels,
    plane_header,
    radial,
    spiral,
)
from tests.scans import edited, noise_scans, reconstruct, relative_error, shuffled

SHAPE = (40, 40)
HEADER, SCAN = plane_header(SHAPE), image_scan(spiral(40), SHAPE)


def grid(*messages, **settings):
    settings = {name.replace("_", ".", 1): value for name, value in settings.items()}
    images, warnings = reconstruct(messages, settings, "gridding")
    assert not warnings
    return np.concatenate([image.data[0] for image in images]).squeeze()


def error(image):
    return voxel_error(image, labels(image.shape), TRUTH["PD"])


def with_trajectory(trajectory, scan=SCAN):
    return along(trajectory, scan.data, kspace_encode_step_1=np.arange(len(scan)))


# Ringing leaves 1 to 2 %. No scale is fitted, so the bounds hold the image's units too.
@pytest.mark.parametrize(("method", "bound"), [("iterative", 0.025), ("direct", 0.05)])
@pytest.mark.parametrize(
    ("shape", "points", "coils"),
    [((41, 41), spiral(41), 4), ((40, 40), radial(40, 89), 1), ((33, 46), cartesian(33, 46), 2)],
)
def test_any_full_trajectory_gives_the_object(shape, points, coils, method, bound):
    scan = image_scan(points, shape, coils)
    assert error(grid(plane_header(shape, "other"), scan, gridding_method=method)) < bound


def test_cartesian_lines_need_no_trajectory():
    scan = image_scan(cartesian(*SHAPE), SHAPE)
    messages = plane_header(SHAPE, "cartesian"), edited(scan, scan.data)
    (expected,), _ = reconstruct(messages)
    assert relative_error(grid(*messages), expected.data[0, 0]) < 2e-3  # The damping is 1e-3.


def test_coils_unfold_missing_lines():
    header, line = plane_header((48, 48), "epi"), np.arange(48)
    full = image_scan(cartesian(48, 48), (48, 48), 8)
    part, expected = full[(line % 2 == 0) | (abs(line - 24) <= 6)], grid(header, full)
    (aliased,), _ = reconstruct([header, part], {"gridding.method": "direct"}, "gridding")
    unfolded = relative_error(grid(header, part), expected)
    assert unfolded < relative_error(aliased.data[0, 0], expected) / 2


def test_a_scan_with_gaps_that_nothing_fills_gets_a_warning():
    _, (warning,) = reconstruct([HEADER, SCAN[:5]], chain="gridding")
    assert "unsampled" in warning


def test_units_and_a_third_column_do_not_matter():
    expected, points = grid(HEADER, SCAN), SCAN.trajectory
    weights = np.linalg.norm(points, axis=2, keepdims=True)
    for trajectory in (
        points * 40,
        np.dstack([points * 40, 0 * weights]),
        np.dstack([points, weights]),
    ):
        assert relative_error(grid(HEADER, with_trajectory(trajectory)), expected) < 1e-3


def test_matrix_units_follow_each_axis():
    scan = image_scan(spiral(46), (30, 46))
    header, scaled = plane_header((30, 46)), with_trajectory(scan.trajectory * (46, 30), scan)
    assert relative_error(grid(header, scaled), grid(header, scan)) < 1e-3


@pytest.mark.parametrize("factor", [0.2, 2 * np.pi, 200])
def test_an_unknown_scale_is_refused_until_it_is_given(factor):
    scan = with_trajectory(SCAN.trajectory * factor)
    with pytest.raises(InputError, match=f"to {scan.trajectory[..., 0].max():.4g} .*arms.edge"):
        grid(HEADER, scan)
    assert relative_error(grid(HEADER, scan, arms_edge=str(factor / 2)), grid(HEADER, SCAN)) < 1e-3


def test_a_matrix_that_counts_samples_and_spokes_is_not_taken_for_voxels():
    space = {"matrixSize": {"x": 80, "y": 89}, "fieldOfView_mm": {"x": 400, "y": 200}}
    header = HEADER.replacing({"encoding/encodedSpace": space})
    assert error(grid(header, image_scan(radial(40, 89), SHAPE))) < 0.025


@pytest.mark.parametrize("factor", [1e-7, 1e7])
def test_order_repeats_and_scale_do_not_matter(factor):
    rng = np.random.default_rng(1)
    noise = noise_scans(rng, 0.01 * np.diag([1, 2, 1, 1.5]))
    expected = grid(HEADER, noise, SCAN)
    # The first arms are measured twice, with errors that cancel.
    parts = [(SCAN[:5], 1.3), (SCAN[:5], 0.7), (SCAN[5:], 1), (noise, 1)]
    batches = [replace(part, data=part.data * np.float32(gain * factor)) for part, gain in parts]
    assert relative_error(grid(HEADER, *shuffled(rng, *batches)) / factor, expected) < 1e-3


def test_each_slice_contrast_and_repetition_has_its_image():
    keys = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
    batches = [
        edited(replace(SCAN, data=SCAN.data * gain), slice=s, contrast=c, repetition=r)
        for gain, (s, c, r) in enumerate(keys, start=1)
    ]
    images, _ = reconstruct(
        [HEADER, *shuffled(np.random.default_rng(0), *batches)], chain="gridding"
    )
    assert len(images) == len(keys)
    for image in images:
        key = tuple(int(image.head[name]) for name in ("slice", "contrast", "repetition"))
        assert error(image.data[0, 0] / (keys.index(key) + 1)) < 0.025


def test_a_complete_repetition_leaves_before_the_scan_ends():
    sent = []

    def scan():
        yield plane_header(SHAPE, limits={"kspace_encoding_step_1": (0, 15, 8)})
        for repetition in range(4):
            sent.append(repetition)
            yield edited(SCAN, repetition=repetition)

    results = run_chain(load_chain("gridding"), scan())
    assert [len(sent) for result in results if isinstance(result, Image)] == [2, 3, 4, 4]


@pytest.mark.parametrize(
    ("scan", "words"),
    [
        (edited(SCAN, kspace_encode_step_2=np.arange(16) % 2), "3D.*partitions"),
        (with_trajectory(SCAN.trajectory[..., [0, 1, 0]]), "3D.*kz"),
        (edited(SCAN, SCAN.data), "0 coordinates"),
    ],
)
def test_what_is_not_a_plane_is_refused(scan, words):
    header = HEADER.replacing({"encoding/encodingLimits/kspace_encoding_step_2": []})
    with pytest.raises(InputError, match=words):
        grid(header, scan)


@pytest.mark.shared
def test_the_jemris_spiral_gives_its_authors_image(shared):
    folder = shared / "data/jemris-spiral"
    with h5py.File(folder / "reference.h5") as file:
        reference = file["images/image_1/data"][:].ravel()
    image = grid(*read_recording(folder / "signals.h5"))
    assert np.corrcoef(image.ravel(), reference)[0, 1] > 0.995


@pytest.mark.shared
def test_the_koma_epi_has_no_ghost(shared):
    image = grid(*read_recording(shared / "data/koma-epi.mrd"))
    # Lines taken in the wrong direction would put a copy of the head across the top and bottom.
    assert image[[0, 1, -2, -1]].mean() < 0.05 * image[40:60, 40:60].mean()
