import json

import nibabel
import numpy as np
import pytest

from gadgets import load_chain, run_chain
from gadgets.regions import Shape, read_labels
from mrdio.errors import InputError
from tests.relaxation_scans import ir_scan
from tests.scans import reconstruct

TISSUES = np.array([[[0, 400, 15], [1, 1000, 100]], [[0.3, 400, 18], [0.7, 1200, 80]]])


@pytest.fixture(scope="module")
def scan():
    return ir_scan(0, tissues=TISSUES, factor=1.9)


def test_a_label_gets_its_pools_in_the_image_and_the_record(scan, tmp_path):
    np.save(tmp_path / "labels.npy", scan.labels[0])
    settings = {"ilt.labels": tmp_path / "labels.npy", "ilt.regions": "air: box 0 1 0 1"}
    *results, report = run_chain(load_chain("relaxometry", settings), scan.messages)
    meta = next(m.meta for m in results if getattr(m, "meta", {}).get("Region") == "label 2")
    assert np.array(meta["PeakFractions"][:2], float) == pytest.approx([0.7, 0.3], abs=0.02)
    assert np.array(meta["PeakT2"][:2], float) == pytest.approx([80, 18], rel=0.07)
    record = json.loads(json.dumps(report.settings["ilt"]))
    assert [one["region"] for one in record["spectra"]] == ["object", "label 1", "label 2"]
    assert record["spectra"][1]["geometric_means"] == pytest.approx(
        {"T1": 1000, "T2": 100}, rel=0.02
    )
    assert record["inversion"] == pytest.approx(1.9, abs=0.01)
    assert report.warnings == ["There is no signal in air, and so no spectrum."]


def test_voxel_spectra_give_the_maps(scan):
    images, _ = reconstruct(scan.messages, {"ilt.voxel_spectra": True}, "relaxometry")
    by_name = {image.meta["Quantity"]: image for image in images}
    spectra = by_name["voxel_spectra"]
    grid = np.array(spectra.meta["CellAxis2"], float)
    profile = spectra.data[:, 0, 12, 10].reshape(-1, len(grid)).sum(axis=0)
    mean = np.exp(np.average(np.log(grid), weights=profile))
    assert mean == pytest.approx(by_name["T2"].data[0, 0, 12, 10], rel=1e-4)


def test_shapes_are_in_x_y_z_order():
    box = Shape.parse("a b: BOX 1 2 0 0 3 3")
    assert (box.name, np.argwhere(box.mask((1, 3, 4), 3)).tolist()) == (
        "a b",
        [[0, 0, 1], [0, 0, 2]],
    )
    assert not box.mask((1, 3, 4), 2).any()
    assert Shape.parse("sphere 2 1 1").mask((2, 3, 4), 0).sum() == 2 * 5


@pytest.mark.parametrize("text", ["", "box 1 2", "ball 1 2 3", "sphere 1 2 nan", "a: box x 1 2 3"])
def test_a_bad_shape_is_refused_before_the_scan(text):
    with pytest.raises(InputError, match="cannot be read"):
        load_chain("relaxometry", {"ilt.regions": [text]})


def test_labels_read_alike_from_every_format(tmp_path):
    labels = np.arange(24).reshape(2, 3, 4) % 3
    np.savez(tmp_path / "a.npz", labels=labels)
    nibabel.save(nibabel.Nifti1Image(labels.T.astype("f4"), np.eye(4)), tmp_path / "a.nii.gz")
    for name in ("a.npz", "a.nii.gz"):
        np.testing.assert_array_equal(read_labels(tmp_path / name), labels)


def test_bad_labels_are_refused(scan, tmp_path):
    np.save(tmp_path / "soft.npy", np.full((3, 3), 0.5))
    np.save(tmp_path / "small.npy", np.ones((3, 3)))
    (tmp_path / "text.nii").write_text("1 2 3")
    cases = {"soft.npy": "whole", "small.npy": "Draw", "text.nii": "read", "absent.npy": "read"}
    for name, words in cases.items():
        with pytest.raises(InputError, match=words):
            reconstruct(scan.messages, {"ilt.labels": tmp_path / name}, "relaxometry")
