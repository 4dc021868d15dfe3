from dataclasses import replace

import ismrmrd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrdio import InputError
from sequencer.geometry import Geometry
from sequencer.loading import load_protocol
from sequencer.simulation.fibres import Microstructure
from sequencer.simulation.system import simulate
from spinline.reconstruction import reconstruct
from tests.dsi_scans import angle

DSI = load_protocol("dsi")


@given(st.floats(1, 30), st.integers(0, 1000))
def test_shots_repeat_only_b0_and_avoid_opposite_points(acceleration, seed):
    protocol = replace(DSI, acceleration=acceleration, seed=seed)
    played = protocol.points()[protocol.shots()["tau2_index"][::48]]
    weighted = played[played.any(axis=1)]
    assert not played[0].any()
    assert len(played) - len(weighted) == 3
    assert len(np.unique(weighted, axis=0)) == round(515 / acceleration) - 1
    assert len(np.unique(np.r_[weighted, -weighted], axis=0)) == min(2 * len(weighted), 514)


def test_the_header_is_valid_and_the_gradient_gives_b_max():
    assert len(ismrmrd.xsd.CreateFromDocument(DSI.header().xml).sequenceParameters.diffusion) == 515
    time = np.arange(0, 0.08, 1e-6)
    lobes = (time < 0.032) * 1.0 - ((time >= 0.044) & (time < 0.076))
    q = 2.6752e8 * np.cumsum(lobes * DSI.amplitude * 1e-6) * 1e-6  # rad/mm.
    assert np.sum(q**2) * 1e-6 == pytest.approx(7000, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"b_max": 20_000}, "max_gradient"),
        ({"te": 100}, "te is 100"),
        ({"echo_spacing": 0.4}, "echo_spacing"),
        ({"pulse_separation": 36}, "pulse_separation"),
        ({"acceleration": 60}, "Lower it"),
        ({"geometry": Geometry(matrix=(48, 48, 4))}, "one slice"),
    ],
)
def test_what_cannot_be_played_is_refused(change, words):
    with pytest.raises(InputError, match=words):
        replace(DSI, **change)


def test_water_in_a_sphere_is_displaced_as_two_random_points_are():
    rng, q = np.random.default_rng(0), np.array([[0, 0, 60.0]])
    points = rng.uniform(-6e-3, 6e-3, (400_000, 3))
    z = points[np.linalg.norm(points, axis=1) < 6e-3, 2]
    expected = np.cos(60 / 0.04**0.5 * (z - np.roll(z, 1))).mean()
    assert Microstructure(cells=1).attenuation(q, 40)[0] == pytest.approx(expected, abs=0.005)


def test_a_tilted_scan_recovers_the_phantom_and_its_fibres():
    geometry = Geometry(matrix=(33, 30, 1), tilt=(20, -35, 50))
    protocol = replace(DSI, geometry=geometry, seed=4)
    result = reconstruct(simulate(protocol))
    errors = {score.quantity: max(score.errors.values()) for score in protocol.score(result.volume)}
    assert errors["dwi"] < 0.089  # The paper's figure at 5-fold.
    assert errors["RTOP"] < 0.05
    # The first vial holds one bundle along the readout.
    x, y = 16 + round(33 * 0.25 * np.cos(0.4)), 15 + round(30 * 0.24 * np.sin(0.4))
    assert angle(result.volume("peaks")[:3, 0, y, x] * [-1, -1, 1], geometry.directions()[0]) < 6
    assert not result.report.warnings
