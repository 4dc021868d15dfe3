import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrdio import InputError
from recon.noncartesian.trajectory import gap_share
from sequencer.geometry import Geometry
from sequencer.hardware import GAMMA, Hardware
from sequencer.kinds.mrf.isochromats import train_echoes
from sequencer.kinds.mrf.spiral import design_spiral
from sequencer.loading import load_protocol
from tests.support import spinline


@given(
    size=st.integers(32, 320),
    fov=st.floats(120, 400),
    gradient=st.floats(10, 80),
    slew=st.floats(40, 200),
    dwell=st.sampled_from([2, 4, 10]),
    arms=st.sampled_from([8, 24, 48]),
    density=st.floats(1, 4),
)
def test_spirals_keep_within_the_limits(size, fov, gradient, slew, dwell, arms, density):
    geometry = Geometry(matrix=(size, size, 1), fov=(fov, fov, 5))
    hardware = Hardware(max_gradient=gradient, max_slew=slew, dwell=dwell)
    path = design_spiral(geometry, hardware, arms, density).path
    played = np.diff(path * size / (fov * 1e-3), prepend=0) / (GAMMA * dwell * 1e-6)  # T/m.
    shares = (
        np.abs(played).max() * 1e3 / gradient,
        np.abs(np.diff(played)).max() * 1e6 / dwell / slew,
    )
    assert 0.8 < max(shares) <= 1
    assert np.abs(np.diff(path)).max() * size <= 1
    assert np.abs(path[[0, -1]]) == pytest.approx([0, 0.5], abs=1e-6)


def test_all_arms_fill_kspace_and_half_of_them_its_centre():
    arms = load_protocol("mrf").trajectory()
    assert len(arms) == 48
    assert gap_share(arms.reshape(-1, 2), (128, 128), 0.5) == 0
    assert gap_share(arms[::2].reshape(-1, 2), (128, 128), 0.15) == 0
    assert gap_share(arms[::2].reshape(-1, 2), (128, 128), 0.5) > 0.01


def steady(is_balanced, offset=0.0):
    pool = np.array([[300.0], [60.0], [offset]])
    schedule = {"flips": np.full(400, 40), "tr": np.full(400, 10), "te": 3, "ti": 20}
    return train_echoes(*pool, **schedule, is_balanced=is_balanced)[:, 0]


def test_trains_reach_the_closed_form_steady_states():
    e1, e2, cos, sin = (
        np.exp(-10 / 300),
        np.exp(-10 / 60),
        np.cos(np.radians(40)),
        np.sin(np.radians(40)),
    )
    p, q = 1 - e1 * cos - e2**2 * (e1 - cos), e2 * (1 - e1) * (1 + cos)
    fisp = sin / (1 + cos) * (1 - (e1 - cos) * (1 - e2**2) / np.sqrt(p**2 - q**2))
    balanced = sin * (1 - e1) / (1 - (e1 - e2) * cos - e1 * e2)
    assert steady(False)[-1] == pytest.approx(fisp * np.exp(-3 / 60), rel=1e-4)
    assert steady(True)[-2:] == pytest.approx(balanced * np.exp(-3 / 60), rel=1e-4)


def test_the_first_echo_is_inverted_and_an_offset_advances_its_phase():
    size = (1 - 2 * np.exp(-20 / 300)) * np.sin(np.radians(40)) * np.exp(-3 / 60)
    assert steady(True, 25)[0] == pytest.approx(size * np.exp(2j * np.pi * 25 * 3e-3))


def test_every_frame_gets_different_arms_and_the_full_grid_all():
    shots = load_protocol("mrf", acceleration=1, frames=50).shots()
    assert len(set(zip(shots["tau2_index"], shots["ky"], strict=True))) == shots.readouts == 48 * 50
    one = load_protocol("mrf").shots()
    assert (len(one), len(set(one["ky"][:48]))) == (1, 48)


def test_schedules_come_from_files_into_the_header(tmp_path):
    (tmp_path / "flips.txt").write_text("10\n20.5\n30\n")
    path = tmp_path / "own.toml"
    path.write_text('kind = "mrf"\nflip_angle.file = "flips.txt"\ntr.values = [12]\n')
    header = load_protocol(path).header()
    assert header.numbers("sequenceParameters/flipAngle_deg") == [10, 20.5, 30]
    assert header.numbers("sequenceParameters/TR") == [12] * 3


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"flip_angle": {"values": [9, 9, 9]}, "tr": {"values": [12, 13]}}, "has 3, tr has 2"),
        ({"flip_angle": {"values": [9, 9, 9]}, "frames": 10}, "frames has 10"),
        ({"flip_angle": {"values": [0.1, 1.2]}}, "degrees"),
        ({"tr": {"values": [4]}}, "shortest tr"),
        ({"hardware": {"max_slew": 2}}, "shortest tr"),
        ({"geometry": {"matrix": [64, 64, 4]}}, "one slice"),
        ({"off_resonance": [1, 2]}, "7 tissues"),
    ],
)
def test_what_cannot_be_played_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        load_protocol("mrf", **changes)


def test_the_demo_runs_live_and_prints_its_error(tmp_path):
    path = tmp_path / "small.toml"
    path.write_text('kind = "mrf"\nframes = 600\ngeometry.matrix = [56, 56, 1]\n')
    done = spinline("demo", path, "-o", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert "T2: worst region" in done.stdout
    for errors in json.loads((tmp_path / "out/run.json").read_text())["errors"].values():
        assert errors["worst region"] <= 0.025
        assert errors["voxel"] <= 0.04
