"""Spectra, fingerprints and downloads, against scans whose truth is known."""

import csv
import io
import json
import re
import zipfile

import numpy as np
import pytest

from gadgets.builtin.match import Match
from gadgets.inspection import Inspection
from gadgets.server.traces import store_inspection
from mrdio.messages import Image
from mrdio.recording import read_recording
from spinline.console.downloads import finding_table
from spinline.console.inspecting import inspect
from tests.gadgets.fingerprint.support import COARSE, built, fingerprints, header_for, of_kind
from tests.recon.fingerprint.support import isochromats, schedule
from tests.spinline.console.support import AWKWARD, TISSUES, relaxometry_scan, send
from tests.support import complex_noise

SCAN = relaxometry_scan()
INSERT = np.flatnonzero(SCAN.labels == 2).tolist()


@pytest.fixture(scope="module")
def name(server):
    name, outputs = send(server, SCAN.messages)
    assert not of_kind(outputs.result(), Inspection)
    return name


def spectrum(client, name, voxels):
    return client(f"scans/{name}/findings", {"series": "T2", "voxels": voxels})["spectrum"]


def test_a_regions_spectrum_shows_its_two_pools(client, name):
    found = spectrum(client, name, INSERT)
    assert (found["names"], found["voxels"]) == (["T1", "T2"], len(INSERT))
    peaks = [[peak["fraction"], *peak["geometric_mean"]] for peak in found["peaks"][:2]]
    # The region's grid has steps of about 10 %.
    np.testing.assert_allclose(peaks, TISSUES[1, ::-1], rtol=0.08)


def test_a_voxels_spectrum_is_the_one_behind_the_maps_and_air_has_none(client, name):
    for voxel in (INSERT[0], int(np.flatnonzero(SCAN.labels == 1)[5])):
        mapped = [client.plane(name, quantity)[voxel] for quantity in ("T1", "T2")]
        np.testing.assert_allclose(spectrum(client, name, [voxel])["means"], mapped, rtol=1e-4)
    assert spectrum(client, name, [0]) is None
    for outside in ([], [-1], [SCAN.labels.size], ["3"]):
        request = {"series": "T2", "voxels": outside}
        assert "not inside" in client.refusal(f"scans/{name}/findings", request)


def test_t1_and_t2_have_colours_of_their_own(client, name):
    shown = {series["name"]: series for series in client.scan(name)["series"]}
    t1, t2 = (np.array(client(f"colours?name={shown[q]['colours']}")) for q in ("T1", "T2"))
    assert np.abs(t1 - t2).mean() > 40
    for colours in (t1, t2):
        assert np.all(np.diff(colours[::8] @ [0.21, 0.72, 0.07]) > 0)


@pytest.mark.parametrize("sequence", ["fisp", "bssfp"])
def test_a_fingerprint_and_its_entry_are_the_tissues_signal(tmp_path, sequence):
    plan = schedule(sequence, frames=100)
    truth = 5 * isochromats(plan, [420.0, 830, 830], [55.0, 90, 90])
    signals = truth * np.exp([[1j], [2j], [5j]]) + 0.01 * complex_noise(
        np.random.default_rng(0), 3, 100
    )
    offsets = {"off_resonance_range": (-4.0, 4.0)} if sequence == "bssfp" else {}
    dictionary = built(header_for(plan), **COARSE, **offsets).dictionary
    mask = np.array([[[False, True, True]]])
    sent = list(Match()(iter([fingerprints(dictionary, signals, mask=mask)])))
    store_inspection(tmp_path, *of_kind(sent, Inspection))
    image = of_kind(sent, Image)[0]

    assert inspect(tmp_path, image, 0, [0]) == {"fingerprint": None}
    found = inspect(tmp_path, image, 0, [0, 1, 2])["fingerprint"]  # Of nearly opposite phases.
    np.testing.assert_allclose(found["values"][:2], [830, 90], rtol=0.03)
    np.testing.assert_allclose(found["entry"][:2], [830, 90], rtol=0.12)  # One step of the grid.
    entry = isochromats(plan, *found["entry"])[0]
    entry *= abs(np.vdot(entry, truth[1])) / np.vdot(entry, entry).real
    for curve, signal in (("measured", truth[1]), ("matched", entry)):
        error = np.linalg.norm(np.abs(found[curve]) - np.abs(signal))
        assert error < 0.05 * np.linalg.norm(signal)


def test_the_protocols_name_stays_text_in_a_table(client, name):
    request = {"series": "T2", "voxels": INSERT, "kind": "spectrum"}
    text = client.request(f"/api/scans/{name}/table", request).body.decode("utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(text)))
    assert {row["protocol"] for row in rows} == {f"'{AWKWARD}"}
    assert sum(float(row["fraction"]) for row in rows if row["part"] == "cell") == pytest.approx(1)
    assert float(rows[0]["T2 (ms)"]) == pytest.approx(100, rel=0.08)


@pytest.mark.parametrize(
    ("title", "cell"),
    [("T1-T2", "T1-T2"), ("\t@A1", "'@A1"), ("-2", "'-2"), ("a;+1", "a;'+1"), ("a\n=1", "a =1")],
)
def test_no_cell_starts_like_a_formula(title, cell):
    text = finding_table(title, "fingerprint", {"measured": [-1.0], "matched": [2.0]})
    assert list(csv.reader(io.StringIO(text)))[1:] == [[cell, "0", "-1.0", "2.0"]]


@pytest.mark.parametrize("anonymize", [0, 1])
def test_the_download_holds_the_maps_under_plain_names(client, name, tmp_path, anonymize):
    response = client.request(f"/api/scans/{name}/results?anonymize={anonymize}")
    stem = re.fullmatch(
        r'attachment; filename="([\w-]+)\.zip"', response.getheader("content-disposition"), re.ASCII
    )[1]
    assert ("Knie" in stem) != anonymize
    zipfile.ZipFile(io.BytesIO(response.body)).extractall(tmp_path)
    files = json.loads((tmp_path / stem / "run.json").read_bytes())["files"]
    assert {"T1.png", "T2.nii.gz"} <= set(files)
    assert any(b"Doe" in (tmp_path / stem / file).read_bytes() for file in files) != anonymize
    images = of_kind(read_recording(tmp_path / stem / "images.h5"), Image)
    (t1,) = (image.data for image in images if image.meta["Quantity"] == "T1")
    np.testing.assert_array_equal(t1.ravel(), client.plane(name, "T1"))


def test_the_raw_data_is_the_spool(server, client, name):
    spool = (server.spool / name / "scan.spool").read_bytes()
    assert client.request(f"/api/scans/{name}/raw").body == spool
