"""Raw data as converters and interpreters leave it, completed from its plan."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gadgets.plan import Plan, apply_plan
from gadgets.plan.folder import named_plan
from gadgets.stream import Notice
from mrdio.errors import InputError
from mrdio.readouts import Readouts
from mrdio.standard import Flag, ismrmrd
from sequencer.simulation.system import simulate
from tests.sequencer.pulseq.bloch import Disc, play
from tests.sequencer.pulseq.support import changed, spaced, write

SMALL = {"geometry": {"matrix": [18, 8, 1]}, "te": spaced(None, 10, 30, 3), "calibration": 0}
DISC = [Disc(t1=800, t2=80, x=0.1)]


def joined(batches):
    fields = ("heads", "data", "trajectory")
    return Readouts(*(np.concatenate([getattr(one, name) for one in batches]) for name in fields))


def run(protocol, folder, **scanner):
    """Return the plan, and the raw header, noise scans and imaging readouts."""
    write(protocol, folder)
    header, *readouts = play(folder / "sequence.seq", DISC, spins=101, **scanner)
    return Plan.read(folder), header, joined(readouts[:16]), joined(readouts[16:])


def applied(plan, *messages):
    """Return the header, the imaging readouts, the noise scans and the warnings."""
    header, *rest = apply_plan(plan, messages)
    batches = [one for one in rest if isinstance(one, Readouts)]
    noise = [one for one in batches if one.flagged(Flag.NOISE).all()]
    imaging = joined([one for one in batches if one not in noise])
    return header, imaging, noise, " ".join(one.text for one in rest if isinstance(one, Notice))


def edited(readouts, **fields):
    heads = readouts.heads.copy()
    for name, value in fields.items():
        (heads if name in heads.dtype.names else heads["idx"])[name] = value
    return replace(readouts, heads=heads)


def assert_same(found, expected):
    assert np.array_equal(found.data, expected.data)
    assert np.array_equal(found.heads["idx"], expected.heads["idx"])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("plans") / "knee"


@pytest.fixture(scope="module")
def scan(folder):
    return run(changed("t2map", acceleration=2, **SMALL), folder, noise=0)


@pytest.fixture(scope="module")
def clean(scan):
    return applied(*scan)[1]


def test_the_plan_gives_the_encoding_and_the_scanner_its_patient_and_frequency(scan):
    header, imaging, noise, warnings = applied(*scan)
    parsed = ismrmrd.xsd.CreateFromDocument(header.xml)
    assert parsed.sequenceParameters.TE == [10, 20, 30]
    assert header.encoded.matrix == (1, 8, 18)
    assert parsed.subjectInformation.patientName == "Phantom"
    assert parsed.experimentalConditions.H1resonanceFrequency_Hz == 127_700_000
    assert imaging.data.shape == (12, 1, 18)  # 20 samples were played.
    assert len(noise[0]) == 16
    assert not warnings


def test_the_scanners_geometry_counts_if_it_gives_one(scan, clean):
    assert clean.heads["phase_dir"][0].tolist() == [0, 1, 0]
    turned = edited(scan[3], read_dir=(0, 0, 1), phase_dir=(1, 0, 0), position=(1, 2, 3))
    head = applied(*scan[:3], turned)[1].heads[0]
    assert (head["phase_dir"].tolist(), head["position"].tolist()) == ([1, 0, 0], [1, 2, 3])


def test_diffusion_keeps_the_orientation_that_its_directions_are_for(tmp_path):
    protocol = changed("dsi", geometry={"matrix": [8, 4, 1]}, radius=2, acceleration=2)
    *start, imaging = run(protocol, tmp_path, check=False)
    _, found, _, warnings = applied(*start, edited(imaging, read_dir=(0, 0, 1)))
    assert found.heads["read_dir"][0].tolist() == [1, 0, 0]
    assert "turned on the console" in warnings
    assert "ghosts" in warnings


@pytest.mark.parametrize("factor", [2, 3])
def test_a_receivers_oversampling_is_removed(clean, factor, tmp_path):
    protocol = changed("t2map", acceleration=2, **SMALL)
    _, found, noise, _ = applied(*run(protocol, tmp_path, noise=0, oversampling=factor))
    assert np.abs(found.data - clean.data).max() < 0.02 * np.abs(clean.data).max()
    assert found.heads["sample_time_us"][0] == 10
    assert noise[0].heads["sample_time_us"][0] == pytest.approx(10 / factor)


def test_lost_labels_are_restored_with_a_warning_and_noise_is_still_known(scan, clean):
    plan, header, noise, imaging = scan
    bare = edited(imaging, idx=0, sample_time_us=0)
    _, found, noise, warnings = applied(plan, header, edited(noise, flags=0), bare)
    assert_same(found, clean)
    assert len(noise[0]) == 16
    assert "lost the labels of contrast, kspace_encode_step_1" in warnings


def test_noise_scans_may_be_missing_or_the_scanners_own_and_navigators_are_left_out(scan, clean):
    plan, header, _, imaging = scan
    own = edited(Readouts.build(np.ones((3, 1, 512))), flags=Flag.NOISE, sample_time_us=5)
    navigator = edited(imaging[:1], flags=1 << 22)
    assert_same(applied(plan, header, imaging)[1], clean)
    _, found, noise, _ = applied(plan, header, own, imaging[:5], navigator, imaging[5:])
    assert_same(found, clean)
    assert noise[0].heads["sample_time_us"].tolist() == [5] * 3


@given(kept=st.sets(st.integers(0, 11), min_size=1, max_size=11), cut=st.integers(0, 11))
def test_labelled_readouts_find_their_rows_whichever_are_missing(scan, clean, kept, cut):
    rows = np.array(sorted(kept))
    plan, header, noise, imaging = scan
    _, found, _, warnings = applied(plan, header, noise, imaging[rows[:cut]], imaging[rows[cut:]])
    assert_same(found, clean[rows])
    assert f"{len(rows)} of the plan's 12" in warnings


def test_a_scan_cut_short_or_with_a_gap_is_accepted_with_a_warning(scan, clean):
    assert "cut short" in applied(*scan[:3], scan[3][:7])[3]
    assert "cut short" in applied(*scan[:3], edited(scan[3][:7], idx=0))[3]
    _, found, _, warnings = applied(*scan[:3], scan[3][:4], scan[3][6:])
    assert_same(found, clean[np.r_[:4, 6:12]])
    assert "has gaps" in warnings


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda one: [one, one], "more than the plan's 12"),
        (lambda one: [one[::-1]], "does not follow"),
        (lambda one: [edited(one, set=1)], "does not follow"),
        (lambda one: [Readouts.build(one.data[..., :16], heads=one.heads)], "16 samples"),
        (lambda one: [Readouts.build(np.ones((40, 1, 260)))], "260 samples"),
        (lambda one: [edited(one, sample_time_us=4)], "4 µs apart"),
        (lambda one: [edited(one, idx=0)[np.r_[:3, 4:12]]], "cannot be placed"),
    ],
)
def test_data_that_does_not_fit_is_refused(scan, change, words):
    with pytest.raises(InputError, match=words):
        applied(*scan[:3], *change(scan[3]))


def test_the_plan_of_another_seed_or_other_times_is_refused(scan, tmp_path):
    write(changed("t2map", acceleration=2, seed=1, **SMALL), tmp_path)
    with pytest.raises(InputError, match="does not fit the plan"):
        applied(Plan.read(tmp_path), *scan[1:])
    with pytest.raises(InputError, match="another TE list"):
        applied(scan[0], scan[1].replacing({"sequenceParameters/TE": [10, 25, 40]}), scan[3])


def test_a_phase_cycle_is_averaged_and_half_of_one_is_left_out(tmp_path):
    protocol = changed("t2-t2", tau2=spaced("t2", 2, 6, 3), acceleration=8)
    *start, imaging = run(protocol, tmp_path)
    _, found, _, warnings = applied(*start, imaging[:4], imaging[4:16])
    expected = imaging.data[:12].reshape(2, 2, 3, 4).mean(axis=(1, 3))
    assert found.data.reshape(2, 3) == pytest.approx(expected, rel=1e-5)
    assert found.heads["sample_time_us"][0] == 400
    assert "within a phase cycle" in warnings


def test_a_recording_of_spinline_scan_is_left_as_it_is(tmp_path):
    protocol = changed("dsi", geometry={"matrix": [10, 8, 1]}, radius=2, acceleration=2)
    write(protocol, tmp_path)
    header, noise, *imaging = simulate(protocol)
    _, found, _, warnings = applied(Plan.read(tmp_path), header, noise, *imaging)
    assert_same(found, joined(imaging))
    assert not warnings


def test_a_plan_saved_by_other_programs_reads_the_same(scan, folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    for name, encoding in (
        ("shots.csv", "utf-16"),
        ("plan.json", "utf-8-sig"),
        ("header.xml", "utf-8-sig"),
    ):
        text = (copy / name).read_text().replace("\n", "\r\n")
        (copy / name).write_text(text.replace(",", ";") if "csv" in name else text, encoding)
    assert_same(applied(Plan.read(copy), *scan[1:])[1], applied(*scan)[1])


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("plan.json", None, "no plan.json"),
        ("plan.json", "[1", "not usable JSON"),
        ("plan.json", json.dumps({"version": 2}), "Upgrade"),
        ("plan.json", json.dumps({"version": 1}), "samples"),
        ("shots.csv", "shot,ky\n0,1\n", "no column tau1_index"),
        ("shots.csv", "shot,tau1_index,tau2_index,bin,ky,kz\n0,0,0,0,-1,0\n", "not indices"),
    ],
)
def test_a_damaged_plan_is_refused(scan, folder, tmp_path, name, text, words):
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / name).write_text(text) if text else (copy / name).unlink()
    with pytest.raises(InputError, match=words):
        Plan.read(copy)


def test_a_plan_is_named_and_never_a_path(scan, folder):
    assert named_plan("knee", folder.parent).header == scan[0].header
    for name in (str(folder), f"../{folder.parent.name}/knee", "knee/", ".", "*"):
        with pytest.raises(InputError, match="holds no plan"):
            named_plan(name, folder.parent)
    with pytest.raises(InputError, match="--plans"):
        named_plan("knee", None)
