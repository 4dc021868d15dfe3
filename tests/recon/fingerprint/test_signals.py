import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from recon.errors import ReconError
from recon.fingerprint.schedule import Schedule
from recon.fingerprint.signals import SignalModel
from tests.recon.fingerprint.support import isochromats, schedule

SINGLE = 3e-5  # Rounding in single precision over hundreds of pulses, in units of M0.


def one(model, **tissue):
    return model.signals({name: np.array([value]) for name, value in tissue.items()})[0]


@given(
    st.sampled_from(["fisp", "bssfp"]),
    st.floats(50, 5000),
    st.floats(0.005, 1),
    st.floats(-250, 250),
    st.floats(0.5, 1.5),
    st.floats(0.5, 1),
)
def test_signals_are_those_of_rotated_spins(sequence, t1, ratio, offset, b1, efficiency):
    plan, offset = schedule(sequence, 90), offset * (sequence == "bssfp")
    ours = one(SignalModel(plan, efficiency), T1=t1, T2=t1 * ratio, off_resonance=offset, B1=b1)
    truth = isochromats(plan, t1, t1 * ratio, offset, b1, efficiency)[0]
    np.testing.assert_allclose(ours, truth, atol=SINGLE)


def test_tissues_keep_their_order_and_enough_states_in_a_long_train():
    t2 = np.random.default_rng(0).permutation(np.geomspace(5, 3000, 150))
    signals = SignalModel(schedule(frames=600)).signals({"T1": np.full(150, 4000), "T2": t2})
    some = np.argsort(t2)[[0, 63, 64, 127, 149]]
    np.testing.assert_allclose(
        signals[some], isochromats(schedule(frames=600), 4000, t2[some]), atol=SINGLE
    )


def test_fisp_settles_at_the_steady_state_of_an_unspoiled_gradient_echo():
    e1, e2, flip = np.exp(-10 / 500), np.exp(-10 / 80), np.deg2rad(40)
    p = 1 - e1 * np.cos(flip) - e2**2 * (e1 - np.cos(flip))
    q = e2 * (1 - e1) * (1 + np.cos(flip))
    steady = np.tan(flip / 2) * (1 - (e1 - np.cos(flip)) * (1 - e2**2) / np.sqrt(p**2 - q**2))
    model = SignalModel(Schedule.of("fisp", [40] * 700, 10, 3, 20))
    assert one(model, T1=500, T2=80)[-1] == pytest.approx(steady * np.exp(-3 / 80), rel=1e-4)


def test_bssfp_settles_in_the_pass_band_on_resonance_and_in_a_dark_band_at_half_a_turn():
    e1, e2, flip = np.exp(-5 / 500), np.exp(-5 / 80), np.deg2rad(40)
    steady = np.sqrt(e2) * (1 - e1) * np.sin(flip) / (1 - (e1 - e2) * np.cos(flip) - e1 * e2)
    model = SignalModel(Schedule.of("bssfp", [40] * 1500, 5, None, 20))
    assert one(model, T1=500, T2=80)[-1] == pytest.approx(steady, rel=1e-4)
    assert abs(one(model, T1=500, T2=80, off_resonance=100)[-1]) < steady / 10


def test_a_positive_offset_advances_the_phase():
    model = SignalModel(Schedule.of("bssfp", [30, 30], 10, 4, 1e4))
    assert np.angle(one(model, T1=500, T2=80, off_resonance=25)[0]) == pytest.approx(0.2 * np.pi)


def test_alternation_may_be_written_as_signs_and_the_receiver_may_ignore_it():
    plan, signs = schedule("bssfp", 40), (-1) ** np.arange(40)
    signed = Schedule.of("bssfp", plan.flip_angles * signs, plan.tr, None, plan.ti)
    truth, tissue = isochromats(plan, 900, 70, 12)[0], {"T1": 900, "T2": 70, "off_resonance": 12}
    np.testing.assert_allclose(one(SignalModel(signed), **tissue), truth, atol=SINGLE)
    fixed = one(SignalModel(plan, receiver_follows=False), **tissue)
    np.testing.assert_allclose(fixed, truth * signs, atol=SINGLE)


def test_a_slice_is_the_mean_of_its_positions():
    plan, profile = schedule(frames=60), (-0.1, 0.6, 1.0, 0.6, -0.1)
    truth = np.mean([isochromats(plan, 900, 70, b1=0.9 * scale)[0] for scale in profile], axis=0)
    ours = one(SignalModel(plan, slice_profile=profile), T1=900, T2=70, B1=0.9)
    np.testing.assert_allclose(ours, truth, atol=SINGLE)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"sequence": "flash"}, "fisp, bssfp"),
        ({"tr": [10, 11]}, "3 flip angles but 2 values of TR"),
        ({"tr": 0.012, "te": 0.002}, "TR of frame 0 is 0.012. Give it in ms"),
        ({"te": [2, 2, 10]}, "TE of frame 2"),
        ({"flip_angles": [0.2, 0.5, 1.1]}, "not radians"),
        ({"flip_angles": [10, np.nan, 30]}, "flip angle of frame 1"),
        ({"flip_angles": [10]}, "one for each frame"),
        ({"flip_angles": [10] * 6001}, "limit of 6000"),
        ({"ti": -1}, "inversion time"),
    ],
)
def test_an_impossible_schedule_is_refused(change, words):
    usual = {"sequence": "fisp", "flip_angles": [10, 20, 30], "tr": 10, "te": 2, "ti": 20}
    with pytest.raises(ReconError, match=words):
        Schedule.of(**usual | change)
