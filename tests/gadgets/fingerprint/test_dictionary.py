from dataclasses import replace

import numpy as np
import pytest

from gadgets.builtin.dictionary import Dictionary
from gadgets.dictionary_file import read_dictionary
from gadgets.fingerprints import FingerprintDictionary
from gadgets.schedules import read_flip_angles, read_repetition_times, read_slice_profile
from gadgets.stream import Notice, Progress
from mrdio.errors import InputError
from mrdio.readouts import Readouts
from recon.errors import ReconError
from recon.fingerprint.compression import finish
from recon.fingerprint.schedule import Schedule
from tests.gadgets.fingerprint.support import (
    COARSE,
    built,
    fingerprints,
    header_for,
    matched,
    of_kind,
)
from tests.recon.fingerprint.support import isochromats, schedule

PLAN = schedule(frames=120)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SPINLINE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def readout(frame):
    readouts = Readouts.build(np.ones((1, 1, 8), np.complex64))
    readouts.heads["idx"]["contrast"] = frame
    return readouts


def is_simulated(header, **settings):
    return bool(of_kind(Dictionary(**COARSE | settings)(iter([header])), Progress))


def test_the_dictionary_is_sent_before_any_readout_is_asked_for():
    stream = iter([header_for(PLAN), first := readout(0)])
    sent = Dictionary(**COARSE)(stream)
    next(message for message in sent if isinstance(message, FingerprintDictionary))
    assert stream.__length_hint__() == 1
    assert next(sent) is first


def test_the_cache_serves_only_the_same_recipe():
    header = header_for(PLAN)
    assert is_simulated(header)
    assert not is_simulated(header)
    assert is_simulated(header, cache=False)
    changes = [
        {"rank": 5},
        {"energy": 0.99},
        {"step": 13.0},
        {"ti": 19.0},
        {"centred_echo": True},
        {"sequence": "bssfp", "off_resonance_range": (0.0, 0.0)},
        {"inversion_efficiency": 0.9},
        {"slice_profile": np.array([0.5, 1])},
        {"b1_range": (0.9, 0.9)},
        {"tr": PLAN.tr + 1e-3 * (np.arange(120) == 60)},
    ]
    assert all(is_simulated(header, **change) for change in changes)


def test_a_damaged_cache_is_rebuilt(cache):
    first = built(header_for(PLAN), **COARSE).dictionary
    (path,) = cache.iterdir()
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0x40
    path.write_bytes(content)
    assert is_simulated(header_for(PLAN))
    assert not is_simulated(header_for(PLAN))
    np.testing.assert_array_equal(built(header_for(PLAN), **COARSE).dictionary.atoms, first.atoms)


def test_a_schedule_that_does_not_fit_the_frames_is_an_error():
    for frames in (100, 140):
        other = schedule(frames=frames)
        with pytest.raises(InputError, match=f"has {frames} frames.*contrast limit is 119"):
            built(header_for(PLAN), flip_angles=other.flip_angles, tr=other.tr, te=other.te)
    with pytest.raises(InputError, match=r"has 120 frames.*contrast is 120"):
        list(Dictionary(**COARSE)(iter([header_for(PLAN), readout(119), readout(120)])))


@pytest.mark.parametrize(
    ("name", "remedy"), [("TI", "ti"), ("TE", "te"), ("TR", "tr"), ("flipAngle_deg", "flip_angles")]
)
def test_a_missing_list_names_its_setting(name, remedy):
    with pytest.raises(InputError, match=f"{name}.*dictionary.{remedy}"):
        built(header_for(PLAN, **{name: None}))


def test_the_sequence_is_not_guessed():
    with pytest.raises(InputError, match=r"dictionary\.sequence"):
        built(header_for(PLAN).replacing({"userParameters": {}}))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"step": 0.01}, "5,000,000 combinations"),
        ({"b1_range": (0.1, 3.0), "b1_step": 1e-4}, "29001 B1"),
        ({"slice_profile": np.linspace(0, 1, 5000)}, "simulated echoes"),
        ({"t1_range": (10.0, 20.0), "t2_range": (30.0, 40.0)}, "exceeds every T1"),
        ({"t1_range": (3000.0, 200.0)}, "lower end first"),
    ],
)
def test_an_impossible_grid_is_refused(settings, words):
    with pytest.raises((InputError, ReconError), match=words):
        built(header_for(PLAN), **settings)


def test_a_scan_cut_short_is_matched_with_a_warning():
    made, seen = built(header_for(PLAN), **COARSE), np.arange(120) < 80
    assert not list(made.for_frames(np.ones(120, bool)))
    (notice,) = of_kind(made.for_frames(seen), Notice)
    assert "80 of the schedule's 120 frames" in notice.text
    dictionary, _ = finish(made.for_frames(seen))
    maps, *_ = matched(fingerprints(dictionary, isochromats(PLAN, 900, 70) * seen))
    assert (maps["T1"], maps["T2"]) == pytest.approx((900, 70), rel=0.005)
    with pytest.raises(InputError, match="only 3 of the schedule's 120"):
        finish(made.for_frames(np.arange(120) < 3))


def own_dictionary(path, **changes):
    """Write a dictionary as the manual says, with its atoms in no order."""
    pairs = [(a, b) for a in np.geomspace(500, 1500, 9) for b in np.geomspace(40, 120, 9)]
    t1, t2 = np.random.default_rng(0).permutation(pairs).T
    arrays = {"version": 1, "sequence": "fisp", "flip_angles": PLAN.flip_angles.round(2)}
    arrays |= {"TR": PLAN.tr.round(2), "TE": 2.5, "TI": 18, "T1": t1, "T2": t2}
    arrays["signals"] = isochromats(PLAN, t1, t2, efficiency=0.7)
    np.savez(
        path, **{name: array for name, array in (arrays | changes).items() if array is not None}
    )
    return path


def test_a_users_dictionary_replaces_the_simulation(tmp_path):
    file = read_dictionary(own_dictionary(tmp_path / "own.npz"))
    dictionary = built(header_for(PLAN), file=file).dictionary
    maps, *_ = matched(fingerprints(dictionary, isochromats(PLAN, 930, 75, efficiency=0.7)))
    assert (maps["T1"], maps["T2"], maps["PD"]) == pytest.approx((930, 75, 1), rel=0.005)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (schedule(frames=100), "120 frames against 100"),
        (replace(PLAN, sequence="bssfp"), "fisp against bssfp"),
        (replace(PLAN, ti=25), "TI is 18 against 25"),
        (replace(PLAN, flip_angles=PLAN.flip_angles + (np.arange(120) == 7)), "angle of frame 7"),
    ],
)
def test_a_users_dictionary_for_another_schedule_is_refused(tmp_path, other, words):
    file = read_dictionary(own_dictionary(tmp_path / "own.npz"))
    with pytest.raises(InputError, match=f"another schedule: .*{words}"):
        built(header_for(other), file=file)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "version 2"),
        ({"TR": None}, "lacks TR"),
        ({"TI": "long"}, "wrong kind"),
        ({"T1": np.array([{}] * 81)}, "plain arrays"),
        ({"signals": np.ones((120, 81))}, "a row for each atom"),
        ({"signals": np.full((81, 120), np.nan)}, "finite"),
        ({"T1": 500 + np.arange(81), "T2": 40 + np.arange(81)}, "not lie on a grid"),
    ],
)
def test_a_faulty_dictionary_file_is_refused(tmp_path, change, words):
    with pytest.raises(InputError, match=words):
        read_dictionary(own_dictionary(tmp_path / "own.npz", **change))


@pytest.mark.parametrize(
    "text",
    [
        "12.5\n13\n11.25",
        "12.5, 13, 11.25",
        "TR (s)\r\n0.0125\r\n0.013\r\n0.01125\r\n",
        "\ufeff12,5\n13\n11,25\n",
        '"FA","TR"\n"10","12.5"\n"20","13"\n"30","11.25"\n',
        "1 12.5\n2 13\n3 11.25\n",
        "FA;TR;TE\n10;12,5;2\n20;13;2\n30;11,25;2\n",
    ],
)
def test_a_list_is_read_however_it_was_saved(tmp_path, text):
    (tmp_path / "tr.txt").write_bytes(text.encode())
    assert read_repetition_times(tmp_path / "tr.txt") == pytest.approx([12.5, 13, 11.25])


@pytest.mark.parametrize(
    ("read", "text", "words"),
    [
        (read_flip_angles, "10 12\n20 13\n", "not clear which"),
        (read_flip_angles, "10\nnan\n30\n", "line 2"),
        (read_flip_angles, "TR (ms)\n12\n13\n", "headed 'tr'"),
        (read_flip_angles, "angle (ms)\n12\n13\n", "deg"),
        (read_slice_profile, "30\n60\n30\n", "peaks at 60"),
    ],
)
def test_a_doubtful_list_is_refused(tmp_path, read, text, words):
    (tmp_path / "list.txt").write_text(text)
    with pytest.raises(InputError, match=words):
        read(tmp_path / "list.txt")


@pytest.mark.shared
@pytest.mark.parametrize("name", ["yun", "cao"])
def test_default_grids_cover_fat_tissue_fluid_and_phantoms_on_published_schedules(shared, name):
    flips = read_flip_angles(shared / "data" / "mrf-schedules" / f"{name}-fa.txt")
    tr = read_repetition_times(shared / "data" / "mrf-schedules" / f"{name}-tr.txt")
    plan = Schedule.of("fisp", flips, tr, 2, 20)
    header = header_for(plan, TR=None, flipAngle_deg=None)
    dictionary = built(header, flip_angles=flips, tr=tr).dictionary
    t1, t2 = np.array([(65, 8), (370, 130), (830, 45), (1330, 110), (2500, 600), (4300, 2200)]).T
    maps, warnings, _ = matched(fingerprints(dictionary, isochromats(plan, t1, t2)))
    np.testing.assert_allclose([maps["T1"], maps["T2"]], [t1, t2], rtol=0.002)
    assert not warnings
