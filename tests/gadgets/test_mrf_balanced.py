"""bSSFP, whose singular images are solved and matched on the object's own subspace."""

from dataclasses import replace

import numpy as np
import pytest

from gadgets import singular_images
from recon.fingerprint.schedule import Schedule
from recon.scoring import voxel_error
from tests.arm_scans import FLIPS, FRAMES, TR, TRUTH, along, labels, plane_header, samples, spiral
from tests.gadgets.test_mrf import maps
from tests.recon.fingerprint.support import isochromats
from tests.scans import relative_error
from tests.support import complex_noise

SHAPE, TIME = (40, 40), np.arange(FRAMES)
POINTS, REGIONS = spiral(40, 24)[TIME * 7 % 24], labels(SHAPE)
PLAN = Schedule.of("bssfp", FLIPS + 2 * np.sin(TIME**2), TR, None, 18)
OFFSETS = np.array([0, 2, -6, 9, -3.0])
HEADER = plane_header(
    SHAPE,
    sequenceParameters={"TR": TR.tolist(), "TI": 18, "flipAngle_deg": PLAN.flip_angles.tolist()},
    userParameters={"userParameterString": {"name": "mrf_sequence", "value": "bssfp"}},
)
SETTINGS = {
    "dictionary.t1_range": [250, 3000],
    "dictionary.t2_range": [20, 400],
    "dictionary.off_resonance_range": [-24, 24],
    "dictionary.off_resonance_step": 1,
}


def scan(plan=PLAN, spot=None):
    """`spot` is the T1, T2 and offset of a square of 2 × 2 voxels, in place of the body's."""
    echoes = TRUTH["PD"][1:] * isochromats(plan, TRUTH["T1"][1:], TRUTH["T2"][1:], OFFSETS[1:]).T
    data = samples(POINTS, SHAPE, echoes, 1)
    if spot:
        step = 0.75 * isochromats(plan, *spot)[0] - echoes[:, 0]
        waves = (np.exp(-2j * np.pi * POINTS @ at) for at in [(9, 4), (9, 5), (10, 4), (10, 5)])
        data += (step[:, None] * sum(waves) / 40)[:, None]
    data += 0.001 * complex_noise(np.random.default_rng(5), *data.shape)
    return along(POINTS, data, contrast=TIME, kspace_encode_step_1=TIME * 7 % 24)


@pytest.fixture
def widenings(monkeypatch):
    calls, widened = [], singular_images.widened
    monkeypatch.setattr(singular_images, "widened", lambda *a: (calls.append(1), widened(*a))[1])
    return calls


def test_a_train_gives_the_tissues_and_is_widened_only_ahead_of_its_end(widenings):
    found, warnings = maps([HEADER, scan()], SETTINGS)
    assert (len(widenings), warnings) == (1, [])
    for name in ("T1", "T2"):
        assert voxel_error(found[name], REGIONS, TRUTH[name]) < 0.04
    assert abs(found["off_resonance"][0] - OFFSETS[REGIONS])[REGIONS > 0].mean() < 0.3


def test_the_order_of_the_frames_leaves_no_trace():
    forwards, backwards = (maps([HEADER, scan()[::step]], SETTINGS)[0] for step in (1, -1))
    for name in ("T1", "T2"):
        assert (
            relative_error(backwards[name][0][REGIONS > 0], forwards[name][0][REGIONS > 0]) < 1e-3
        )


def test_a_few_voxels_unlike_all_others_keep_their_values():
    found, _ = maps([HEADER, scan(spot=(600, 150, -20))], SETTINGS)
    spot = np.s_[0, 24:26, 29:31]
    assert found["off_resonance"][spot] == pytest.approx(-20, abs=1)
    assert found["T1"][spot].mean() == pytest.approx(600, rel=0.15)
    assert found["T2"][spot].mean() == pytest.approx(150, rel=0.15)


def test_a_wrong_schedule_is_not_hidden_by_the_subspace():
    played = Schedule.of("bssfp", np.roll(PLAN.flip_angles, 60), TR[::-1], None, 18)
    assert any("no atom fits" in text for text in maps([HEADER, scan(played)], SETTINGS)[1])


def test_motion_after_the_head_start_is_not_hidden_by_the_subspace(widenings):
    still = scan()
    shifts = np.exp(-2j * np.pi * POINTS @ (9, 6) * (TIME >= 450)[:, None])[:, None]
    maps([HEADER, replace(still, data=(still.data * shifts).astype(np.complex64))], SETTINGS)
    assert len(widenings) == 2
