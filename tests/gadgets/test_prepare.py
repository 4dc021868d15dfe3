"""Faults of other people's files: each gives the clean scan's image, or names its cause."""

import numpy as np
import pytest

from gadgets import make_image
from gadgets.builtin.prepare import Prepare
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.readouts import Readouts
from mrdio.standard import Flag
from tests.scans import (
    edited,
    lines,
    phantom_kspace,
    reconstruct,
    relative_error,
    scan_header,
    shuffled,
    true_image,
)
from tests.support import complex_noise

SHAPE = (1, 30, 32)
HEADER, KSPACE = scan_header(SHAPE), phantom_kspace(SHAPE)
CLEAN, TRUTH = lines(KSPACE), true_image(SHAPE)


def junk(coils=4, samples=32, **fields):
    data = 50 * complex_noise(np.random.default_rng(1), 10, coils, samples)
    return edited(Readouts.build(data), **{"kspace_encode_step_1": np.arange(10, 20), **fields})


def padded(before, after):
    return np.pad(CLEAN.data, [(0, 0), (0, 0), (before, after)], constant_values=np.nan)


def reversed_odd_lines(**fields):
    return [
        CLEAN[::2],
        edited(CLEAN[1::2], CLEAN.data[1::2, :, ::-1], flags=Flag.REVERSE, **fields),
    ]


def prepared(messages, **settings):
    header, *batches = Prepare(**settings)(iter(messages))
    return header, batches


HARMLESS = {
    "any order": shuffled(np.random.default_rng(0), CLEAN),
    "repeats": [CLEAN, CLEAN[3:17], CLEAN[5:9]],
    "averages": [edited(CLEAN, CLEAN.data + sign, average=sign > 0) for sign in (-3, 3)],
    **{f"flag {n}": [junk(flags=1 << (n - 1), slice=9), CLEAN] for n in (23, 24, 26, 27, 28, 30)},
    "surface-coil reference": [junk(2, 16, flags=1 << 28), CLEAN],
    "calibration by another coil": [junk(2, flags=Flag.CALIBRATION), CLEAN],
    "separate calibration": [junk(flags=Flag.CALIBRATION), CLEAN],
    "both calibration flags": [
        edited(CLEAN, flags=Flag.CALIBRATION | Flag.CALIBRATION_AND_IMAGING)
    ],
    "reversed": reversed_odd_lines(),
    "reversed, centre as stored": reversed_odd_lines(center_sample=15),
    "no centre": [edited(CLEAN, center_sample=0)],
    "discards": [edited(CLEAN, padded(5, 2), discard_pre=5, discard_post=2, center_sample=21)],
    "discards, centre without them": [edited(CLEAN, padded(5, 2), discard_pre=5, discard_post=2)],
    "reversed discards": [
        edited(
            CLEAN,
            padded(5, 2)[..., ::-1],
            discard_pre=2,
            discard_post=5,
            center_sample=21,
            flags=Flag.REVERSE,
        )
    ],
    "an undeclared encoding space": [edited(CLEAN, encoding_space_ref=1)],
    "empty batches": [CLEAN[:0], junk(samples=0), CLEAN],
}


@pytest.mark.parametrize("fault", HARMLESS)
def test_a_harmless_fault_gives_the_clean_image(fault):
    (image,), warnings = reconstruct([HEADER, *HARMLESS[fault]])
    assert relative_error(image.data[0], TRUTH) < 1e-5
    assert not warnings


@pytest.mark.parametrize(
    ("batches", "cause"),
    [
        ([edited(CLEAN, np.where(np.arange(32) == 7, np.nan, CLEAN.data))], "NaN"),
        ([edited(CLEAN, flags=1 << 52)], "compressed"),
        ([edited(CLEAN, kspace_encode_step_1=30)], "kspace_encode_step_1 is 30, outside"),
        ([edited(CLEAN, slice=2)], "slice is 2, outside the header's limits of 0 to 1"),
        ([CLEAN[:9], edited(CLEAN[9:], CLEAN.data[9:, :3])], "channel count changes from 4 to 3"),
        ([junk(samples=64)], "64 samples"),
        ([edited(CLEAN, center_sample=40)], "center_sample"),
    ],
)
def test_a_harmful_fault_is_named(batches, cause):
    with pytest.raises(InputError, match=cause):
        reconstruct([scan_header(SHAPE, limits={"slice": (0, 1, 0)}), *batches])


def test_a_line_beyond_the_matrix_is_refused_without_limits_too():
    with pytest.raises(InputError, match="encoded matrix"):
        reconstruct(
            [HEADER.replacing({"encoding/encodingLimits": []}), junk(kspace_encode_step_1=30)]
        )


def test_a_huge_matrix_is_refused_at_the_header():
    with pytest.raises(InputError, match="65000 × 65000 × 1, past the limit"):
        next(Prepare()(iter([scan_header((1, 65000, 65000))])))


def test_lines_are_counted_from_the_centre_in_the_limits():
    header = scan_header(SHAPE, limits={"kspace_encoding_step_1": (0, 19, 5)})
    header, (batch,) = prepared([header, edited(CLEAN[10:], kspace_encode_step_1=np.arange(20))])
    assert batch.counter("kspace_encode_step_1").tolist() == list(range(10, 30))
    limit = header.limit("kspace_encode_step_1")
    assert (limit.minimum, limit.maximum, limit.center) == (10, 29, 15)


@pytest.mark.parametrize(("flags", "centre"), [(0, 6), (Flag.REVERSE, 6), (Flag.REVERSE, 15)])
def test_an_asymmetric_echo_is_put_in_place(flags, centre):
    data = CLEAN.data[..., 10:][..., :: -1 if flags else 1]
    _, (batch,) = prepared([HEADER, edited(CLEAN, data, center_sample=centre, flags=flags)])
    assert np.array_equal(batch.data, CLEAN.data * (np.arange(32) >= 10))
    assert batch.heads[["discard_pre", "discard_post", "center_sample"]][0].tolist() == (10, 0, 16)


def test_a_2d_scan_that_reports_two_partitions_is_one_image():
    header = scan_header((2, 30, 32), limits={"kspace_encoding_step_2": (0, 0, 0)})
    assert relative_error(reconstruct([header, CLEAN])[0][0].data[0], TRUTH) < 1e-5


def test_another_encoding_space_is_left_out_with_a_warning():
    encoding = HEADER.xml[HEADER.xml.index("<encoding>") : HEADER.xml.index("</ismrmrdHeader>")]
    header = Header(HEADER.xml.replace(encoding, 2 * encoding))
    (image,), (warning,) = reconstruct([header, junk(2, encoding_space_ref=1), CLEAN])
    assert relative_error(image.data[0], TRUTH) < 1e-5
    assert "encoding spaces" in warning


def test_counters_change_places_with_their_limits():
    header = scan_header(SHAPE, limits={"repetition": (0, 7, 0), "set": (0, 2, 0)})
    scan = edited(CLEAN, repetition=7, set=2, user=np.arange(8) + 1)
    header, (batch,) = prepared([header, scan], tau1="repetition", tau2="user_3")
    names = ("set", "contrast", "repetition", "user_3")
    assert [batch.counter(name)[0] for name in names] == [7, 4, 2, 0]
    assert (header.limit("set").maximum, header.limit("repetition").maximum) == (7, 2)
    with pytest.raises(InputError, match="counter of its own"):
        prepared([header], tau1="slice", bin="slice")


def test_conjugation_undoes_the_other_sign_convention():
    scan = [HEADER, edited(CLEAN, CLEAN.data.conj())]
    assert relative_error(reconstruct(scan)[0][0].data[0], TRUTH) > 0.1
    (image,), _ = reconstruct(scan, {"prepare.conjugate": True})
    assert relative_error(image.data[0], TRUTH) < 1e-5


def test_calibration_lines_pass_only_on_request():
    scan = [HEADER, junk(flags=Flag.CALIBRATION), CLEAN]
    assert list(map(len, prepared(scan)[1])) == [30]
    assert list(map(len, prepared(scan, calibration=True)[1])) == [10, 30]


def test_a_trajectory_stays_with_its_samples():
    header = HEADER.replacing({"encoding/trajectory": "spiral"})
    points = np.arange(50.0)
    arm = Readouts.build(points.reshape(1, 1, 50), np.stack([points, -points], axis=1)[None])
    _, (batch,) = prepared([header, edited(arm, discard_pre=3, flags=Flag.REVERSE)])
    assert batch.data[0, 0].tolist() == batch.trajectory[0, :, 0].tolist() == [*range(49, 2, -1)]
    with pytest.raises(InputError, match="gridding"):
        reconstruct([header, arm])


@pytest.mark.parametrize("header", [HEADER, Header.build({})])
def test_images_flow_through_the_chain(header):
    sent = make_image("phase", "rad", TRUTH, header=HEADER, head=CLEAN.heads[0])
    (image,), _ = reconstruct([header, sent])
    assert np.array_equal(image.data, sent.data)
