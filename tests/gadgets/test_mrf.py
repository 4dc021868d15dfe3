from dataclasses import replace

import numpy as np
import pytest

from gadgets import Progress, head_starts, load_chain, run_chain
from mrdio import InputError
from mrdio.recording import read_recording
from recon.scoring import voxel_error, worst_region_error
from sequencer.loading import load_protocol
from sequencer.simulation.system import simulate
from tests.arm_scans import FRAMES, TRUTH, cartesian, fisp_scan, labels, radial, spiral
from tests.scans import edited, noise_scans, reconstruct, relative_error, shuffled

SHAPE, TIME = (40, 40), np.arange(FRAMES)
HEADER, SCAN = fisp_scan(spiral(40, 24), TIME * 7 % 24, SHAPE)


def maps(messages, settings=None):
    images, warnings = reconstruct(messages, settings, "mrf")
    return {image.meta["Quantity"]: image.data[0] for image in images}, warnings


def assert_right(found, regions=None, truth=TRUTH):
    for name in ("T1", "T2"):
        inside = labels(found[name].shape[1:]) if regions is None else regions
        assert worst_region_error(found[name], inside, truth[name]) <= 0.025
        assert voxel_error(found[name], inside, truth[name]) <= 0.04


def assert_alike(found, expected, bound):
    inside = labels(SHAPE)[None] > 0
    for name in ("T1", "T2"):
        assert relative_error(found[name][inside], expected[name][inside]) < bound


@pytest.fixture(scope="module")
def plain():
    found, warnings = maps([HEADER, SCAN])
    assert not warnings
    return found


def test_a_spiral_scan_gives_the_tissues_and_an_empty_background(plain):
    assert_right(plain)
    assert worst_region_error(plain["PD"], labels(SHAPE), TRUTH["PD"]) < 0.02
    assert not plain["T1"][0, :3, :3].any()
    assert plain["magnitude"][0, :3, :3].max() < 0.05 * plain["magnitude"].max()


def test_golden_angle_spokes_with_one_coil():
    found, warnings = maps(fisp_scan(radial(33, FRAMES), TIME, (33, 33), coils=1))
    assert_right(found)
    assert not warnings


def test_cartesian_lines_without_a_trajectory():
    order, frames = (17 * TIME + 11 * np.c_[:4]).ravel() % 45, np.tile(TIME, 4)
    scan = fisp_scan(cartesian(45, 48), order, (45, 48), trajectory="cartesian", frames=frames)
    found, warnings = maps(scan)
    assert_right(found)
    assert not warnings


def test_too_few_central_lines_get_a_warning():
    _, warnings = maps(fisp_scan(cartesian(32, 32), TIME % 32, (32, 32), trajectory="cartesian"))
    assert any("Only 15 readouts pass through the centre" in text for text in warnings)


def test_projecting_in_kspace_agrees_with_gridding_each_frame_first(plain):
    direct = {"gridding.method": "direct"}
    by_frame, _ = maps([HEADER, SCAN], direct | {"arms.project": "images"})
    projected, _ = maps([HEADER, SCAN], direct)
    assert_alike(by_frame, projected, 1e-3)
    assert relative_error(by_frame["magnitude"], projected["magnitude"]) < 1e-3
    errors = [voxel_error(found["T2"], labels(SHAPE), TRUTH["T2"]) for found in (plain, projected)]
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("factor", [1e-7, 1e7])
def test_order_and_scale_do_not_matter(factor):
    rng = np.random.default_rng(2)
    noise = noise_scans(rng, 0.003 * np.eye(4))
    scaled = [replace(batch, data=batch.data * np.float32(factor)) for batch in (noise, SCAN)]
    assert_alike(maps([HEADER, *shuffled(rng, *scaled)])[0], maps([HEADER, noise, SCAN])[0], 2e-3)


def solver_steps_before_and_after_the_last_readout(messages):
    steps = [0]

    def scan():
        yield from messages[:-1]
        yield messages[-1][:-1]
        steps.append(0)
        yield messages[-1][-1:]

    for message in run_chain(load_chain("mrf", header=HEADER), scan()):
        steps[-1] += isinstance(message, Progress) and message.task == "Singular images"
    return steps


def test_most_of_the_solving_is_done_before_the_last_readout():
    before, after = solver_steps_before_and_after_the_last_readout([HEADER, SCAN])
    assert 0 < after < before / 2


@pytest.mark.parametrize("order", ["noise last", "backwards", "a repeat last"])
def test_a_head_start_leaves_no_trace_of_the_order(order):
    rng = np.random.default_rng(3)
    header, scan = fisp_scan(spiral(40, 24), TIME * 7 % 24, SHAPE, coils=6)
    noise = noise_scans(rng, 0.003 * np.diag([1, 2, 1, 3, 1, 2]))
    usual, other = {
        "noise last": ([noise, scan], [scan, noise]),
        "backwards": ([noise, scan], [noise, scan[::-1]]),
        "a repeat last": ([noise, scan[:1], scan], [noise, scan, scan[:1]]),
    }[order]
    found, expected = (maps([header, *one], {"compress.coils": 4})[0] for one in (other, usual))
    assert_right(found)
    assert_alike(found, expected, 1e-4)


def test_the_last_frames_count_in_full(plain):
    """They come after the head start. Against a series that has none, through one repeat."""
    changed = replace(SCAN, data=SCAN.data * np.where(TIME < 425, 1, 0.7)[:, None, None])
    with_head_start, without = (maps([HEADER, changed, *more])[0] for more in ([], [SCAN[:1]]))
    inside = labels(SHAPE)[None] > 0
    effect = relative_error(without["T2"][inside], plain["T2"][inside])
    assert effect > 0.03
    assert_alike(with_head_start, without, effect / 10)


@pytest.mark.parametrize("method", ["iterative", "direct"])
def test_frames_that_are_repeated_count_no_more_than_others(method):
    repeats = [replace(SCAN[:100], data=SCAN.data[:100] * gain) for gain in (0.8, 1.2)]
    once, _ = maps([HEADER, SCAN], {"gridding.method": method})
    twice, _ = maps([HEADER, *repeats, SCAN[100:]], {"gridding.method": method})
    assert_alike(twice, once, 0.02)  # Summing them would double the first fifth of the signal.


def test_each_slice_and_repetition_has_its_maps():
    mirrored = replace(SCAN, trajectory=-SCAN.trajectory)
    batches = [edited(mirrored, slice=1), SCAN, edited(SCAN, repetition=1)]
    images, _ = reconstruct([HEADER, *batches], chain="mrf")
    t1 = {
        (int(image.head["slice"]), int(image.head["repetition"])): image.data[0, 0]
        for image in images
        if image.meta["Quantity"] == "T1"
    }
    t1[1, 0] = np.roll(t1[1, 0][::-1, ::-1], 1, (0, 1))
    assert len(t1) == 3
    assert all(voxel_error(one, labels(SHAPE), TRUTH["T1"]) < 0.02 for one in t1.values())


def test_a_scan_cut_short_is_matched_on_its_frames():
    found, (warning,) = maps([HEADER, SCAN[:250]])
    assert "250 of the schedule's 480" in warning
    assert_right(found)


def test_more_frames_than_the_schedule_has_are_refused():
    with pytest.raises(InputError, match="480"):
        maps([HEADER, edited(SCAN, contrast=TIME + 20)])


def test_a_solver_that_is_stopped_early_says_so():
    _, warnings = maps([HEADER, SCAN], {"gridding.steps": 2})
    assert any("not settled" in text for text in warnings)


def test_a_subspace_narrowed_to_the_object_keeps_the_maps():
    assert_right(maps([HEADER, SCAN], {"gridding.rank": 4})[0])


def test_a_balanced_scan_gives_off_resonance_too():
    geometry, offsets = {"matrix": [48, 48, 1]}, [2, -6, 9, -5, 7, -9, 4]
    protocol = load_protocol("mrf-bssfp", geometry=geometry, frames=400, off_resonance=offsets)
    ranges = {"t1_range": (250, 3000), "t2_range": (20, 400), "off_resonance_range": (-12, 12)}
    settings = {f"dictionary.{name}": list(ends) for name, ends in ranges.items()}
    found, _ = maps(simulate(protocol), settings | {"dictionary.off_resonance_step": 0.8})
    t1, t2, offset = (score.errors for score in protocol.score(found.__getitem__))
    assert max(t1["voxel"], t2["voxel"]) < 0.04
    assert offset["worst region"] < 0.8  # The dictionary's step.


@pytest.mark.shared
def test_the_sample_scan(shared):
    found, warnings = maps(read_recording(shared / "scans/mrf.h5"))
    truth = np.load(shared / "scans/mrf.truth.npz")
    assert_right(found, truth["labels"], truth)
    assert not warnings


@pytest.mark.shared
@pytest.mark.parametrize("smoothing", [0, 0.2, 1])
def test_a_head_start_ends_where_a_solution_in_one_stage_does(shared, smoothing, monkeypatch):
    scan, settings = shared / "scans/mrf.h5", {"gridding.smoothing": smoothing}
    staged, _ = maps(read_recording(scan), settings)
    monkeypatch.setattr(head_starts, "_SHARES", ())
    at_once, _ = maps(read_recording(scan), settings)
    regions = np.load(shared / "scans/mrf.truth.npz")["labels"].reshape(staged["T1"].shape)
    for name in ("T1", "T2"):
        for inside in (regions == region for region in range(1, regions.max() + 1)):
            expected = np.median(at_once[name][inside])
            assert np.median(staged[name][inside]) == pytest.approx(expected, rel=0.005)


@pytest.mark.shared
@pytest.mark.parametrize("name", ["cao", "yun"])
def test_published_schedules(shared, name):
    flips, tr = ({"file": str(shared / f"data/mrf-schedules/{name}-{x}.txt")} for x in ("fa", "tr"))
    protocol = load_protocol("mrf", flip_angle=flips, tr=tr, geometry={"matrix": [75, 64, 1]})
    for score in protocol.score(maps(simulate(protocol))[0].__getitem__):
        assert score.errors["worst region"] <= 0.025
        assert score.errors["voxel"] <= 0.04
