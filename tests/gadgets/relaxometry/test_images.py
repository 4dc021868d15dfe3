"""Images in place of k-space."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

from gadgets.images import make_image
from mrdio.errors import InputError
from mrdio.standard import IMAGE_HEAD, ismrmrd
from tests.relaxation_scans import TE, TI, header_with, ir_scan, ir_signals, run, two_pool_tissues
from tests.scans import reconstruct
from tests.support import complex_noise

LABELS = np.arange(6).repeat(40).reshape(1, 12, 20)


def as_images(header, series, taken=True):
    """`series` is (set, contrast, z, y, x)."""
    blank = make_image("image", "", series[0, 0].real, header=header, head=np.zeros((), IMAGE_HEAD))
    for index in np.argwhere(np.broadcast_to(taken, series.shape[:2])):
        head = blank.head.copy()
        head["set"], head["contrast"] = index
        yield replace(blank, head=head, data=series[*index][None])


@pytest.mark.parametrize("share", [1, 0.4])
@pytest.mark.parametrize("kind", ["complex", "real", "magnitude"])
def test_images_give_the_pools(kind, share):
    rng = np.random.default_rng(0)
    tissues = two_pool_tissues(rng)
    scan = replace(ir_scan(0, tissues=tissues, share=0.01), labels=LABELS)
    signals = np.concatenate([np.zeros((1, len(TI), len(TE))), ir_signals(tissues)])
    series = np.moveaxis(signals[LABELS], (3, 4), (0, 1))
    series = series + 0.003 * complex_noise(rng, *series.shape)
    turned = series * np.exp(7j * rng.random(LABELS.shape))
    series = {"complex": turned, "real": series.real, "magnitude": np.abs(series)}[kind]
    taken = rng.random(series.shape[:2]) < share
    maps, _ = run([scan.header, *as_images(scan.header, series, taken)])
    np.testing.assert_array_less(scan.errors(maps), (0.03, 0.04, 0.02))
    assert not maps["T2"][LABELS == 0].any()


def as_parts(header, series):
    for kind, part in ((ismrmrd.IMTYPE_IMAG, series.imag), (ismrmrd.IMTYPE_REAL, series.real)):
        for image in as_images(header, part):
            image.head["image_type"] = kind
            yield image


def test_real_and_imaginary_images_are_parts_and_not_repeats():
    te, rng = 8.0 * np.arange(1, 25), np.random.default_rng(1)
    header = header_with((1, 8, 8), {"TE": te.tolist()}, kernel2="t2")
    decay = (1 - 1j) * np.exp(-te / 60).reshape(1, -1, 1, 1, 1)  # The parts' mean is zero.
    parts = list(as_parts(header, decay + 0.002 * complex_noise(rng, 1, 24, 1, 8, 8)))
    assert run([header, *parts])[0]["T2"] == pytest.approx(60, rel=0.03)
    with pytest.raises(InputError, match="23 imaginary images do not pair with its 24"):
        run([header, *parts[1:]])


def test_the_rician_floor_is_not_taken_for_a_slow_pool():
    te, rng = 8.0 * np.arange(1, 49), np.random.default_rng(1)
    header = header_with((1, 20, 20), {"TE": te.tolist()}, kernel2="t2")
    decay = np.exp(-te / 40).reshape(1, -1, 1, 1, 1)
    images = list(as_images(header, np.abs(decay + 0.02 * complex_noise(rng, 1, 48, 1, 20, 20))))
    corrected, plain = (
        1
        - run([header, *images], image_series__values=values, ilt__cutoff=200)[0]["short_fraction"]
        for values in ("auto", "signed")
    )
    # The floor is 1.8 % of the signal.
    assert corrected.mean() < 0.005 < 0.01 < plain.mean()


def test_too_few_images_are_refused():
    header = header_with((1, 4, 4), {"TE": TE.tolist()}, kernel2="t2")
    with pytest.raises(InputError, match="only 2 different"):
        run([header, *as_images(header, np.ones((1, 2, 1, 4, 4)))])


@pytest.mark.shared
def test_measured_white_matter_has_the_t2_of_its_authors(shared):
    def array(name):
        contents = loadmat(shared / "data/brain-32echo" / name)
        return next(value for key, value in contents.items() if not key.startswith("_"))

    series, is_white = array("vol.mat").transpose(3, 2, 0, 1), array("brain_classified_SS.mat") == 3
    header = header_with(series.shape[1:], {"TE": list(range(10, 330, 10))}, kernel2="t2")
    messages = [header, *as_images(header, series[None])]
    images, _ = reconstruct(messages, {"ilt.voxel_spectra": True}, "relaxometry")
    spectra = next(image for image in images if image.meta["Quantity"] == "voxel_spectra")
    grid, white = np.array(spectra.meta["CellAxis1"], float), spectra.data[:, 0, is_white]
    middle = (grid > 40) & (grid < 200)
    t2 = np.exp(np.log(grid[middle]) @ white[middle] / np.maximum(white[middle].sum(axis=0), 1e-9))
    myelin = white[grid < 40].sum(axis=0) / np.maximum(white.sum(axis=0), 1e-9)
    assert np.median(t2) == pytest.approx(67.6, rel=0.05)
    assert 0.05 < np.median(myelin) < 0.16  # Theirs is 13 %; it depends on the regularisation.


def test_one_voxel_unlike_all_others_keeps_its_values():
    rng = np.random.default_rng(2)
    tissues = np.concatenate([two_pool_tissues(rng), [[[0, 400, 15], [1, 2500, 250]]]])
    kinds = np.maximum(LABELS - 1, 0)
    kinds[0, 6, 10] = 5
    scan = ir_scan(0, tissues=tissues, share=0.01)
    series = np.moveaxis(ir_signals(tissues)[kinds], (3, 4), (0, 1))
    series = series + 0.003 * complex_noise(rng, *series.shape)
    maps, _ = run([scan.header, *as_images(scan.header, series)])
    assert [maps[name][0, 6, 10] for name in ("T1", "T2")] == pytest.approx([2500, 250], rel=0.04)


def test_stored_integers_are_rescaled_image_by_image():
    te = 8.0 * np.arange(1, 25)
    header = header_with((1, 12, 12), {"TE": te.tolist()}, kernel2="t2")
    decay = np.exp(-te / 60)
    stored = np.random.default_rng(0).integers(1995, 2006, (1, 24, 1, 12, 12), np.int16)
    images = [
        replace(image, meta=image.meta | {"RescaleSlope": str(level)})
        for image, level in zip(as_images(header, stored), decay, strict=True)
    ]
    assert np.median(run([header, *images])[0]["T2"]) == pytest.approx(60, rel=0.03)
