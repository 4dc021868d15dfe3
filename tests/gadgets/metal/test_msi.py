from functools import cache

import numpy as np
import pytest

from gadgets import Progress, load_chain, run_chain
from gadgets.images import is_preview
from mrdio.errors import InputError
from mrdio.messages import Image
from mrdio.recording import read_recording
from recon.scoring import nrmse
from tests.gadgets.metal.support import keeping, run, small_scan, with_readouts
from tests.scans import coil_images, edited, relative_error, shuffled

QUICK = {"steps": 4, "coarse_steps": 6}


@cache
def result(**settings):
    return run(small_scan("msi")[1], **settings)


def error(volumes):
    return nrmse(volumes["magnitude"], small_scan("msi")[0].truth())


def test_an_odd_scan_is_reconstructed_at_its_true_scale_without_a_warning():
    volumes, warnings = result()
    # The truth has the corners of k-space, which hold much of so small an image.
    assert relative_error(volumes["magnitude"], small_scan("msi")[0].truth()) < 0.12
    assert not warnings


def test_the_sparse_part_lies_at_the_metal():
    (volumes, _), near = result(), small_scan("msi")[0].scene().near_metal()
    far = ~near & (volumes["magnitude"] > 0.2)
    sparse, low = volumes["off_resonance_signal"], volumes["on_resonance"]
    assert sparse[near].mean() > 2 * sparse[far].mean()
    assert relative_error(low[far], volumes["magnitude"][far]) < 0.1


@pytest.mark.parametrize("control", [{"method": "cs"}, {"clear": "plain"}, {"clear": "off"}])
def test_each_of_the_papers_controls_is_worse(control):
    assert 1.15 * error(result()[0]) < error(result(**control)[0]) < 0.5


def test_homodyne_makes_up_for_plain_clear():
    assert error(result(clear="plain", homodyne=True)[0]) < error(result(clear="plain")[0])


def test_narrow_slabs_do_as_well():
    assert error(result(slab=7)[0]) < 1.15 * error(result()[0])


def test_bins_may_have_phases_of_their_own():
    def turned(batch):
        return edited(batch, batch.data * np.exp(1j * batch.counter("phase") ** 2.0)[:, None, None])

    assert error(run(with_readouts(small_scan("msi")[1], turned))[0]) < 1.25 * error(result()[0])


def test_noise_scans_are_not_needed():
    volumes, _ = run(small_scan("msi", noise_scans=0)[1])
    assert error(volumes) < 1.15 * error(result()[0])  # The coils' noise stays correlated.


@pytest.mark.parametrize("gain", [1e-7, 1e7])
def test_neither_scale_nor_order_matters(gain):
    header, *batches = with_readouts(small_scan("msi")[1], lambda b: edited(b, b.data * gain))
    volumes, _ = run([header, *shuffled(np.random.default_rng(0), *batches)], **QUICK)
    assert relative_error(volumes["magnitude"] / gain, result(**QUICK)[0]["magnitude"]) < 1e-3


def test_pca_splits_a_full_scan_and_refuses_a_partial_one():
    _, messages = small_scan(
        "msi", acceleration=1, partial_fourier=1, elliptical=False, noise_scans=0
    )
    volumes, _ = run(messages, method="pca", slab=5)
    whole, low, sparse = (
        np.sum(volumes[name] ** 2, axis=(1, 2))
        for name in ("magnitude", "on_resonance", "off_resonance_signal")
    )
    np.testing.assert_allclose(low + sparse, whole, rtol=1e-3)  # The parts are orthogonal.
    assert low.sum() > 0.85 * whole.sum()
    kspace = np.zeros((7, 4, 7, 41, 13), complex)
    for batch in messages[1:]:
        bins, z, y = map(batch.counter, ("phase", "kspace_encode_step_2", "kspace_encode_step_1"))
        kspace[bins, :, z, y] = batch.data
    plain = np.sqrt(np.sum(np.abs(coil_images(kspace)) ** 2, axis=(0, 1)))
    assert relative_error(volumes["magnitude"], plain) < 1e-4
    with pytest.raises(InputError, match="fully sampled"):
        result(method="pca")


def test_one_bin_gives_an_image_and_a_warning():
    header, *batches = keeping(small_scan("msi")[1], lambda batch: batch.counter("phase") == 3)
    header = header.replacing({"encoding/encodingLimits/phase/maximum": 0})
    volumes, warnings = run([header, *(edited(batch, phase=0) for batch in batches)], **QUICK)
    assert volumes["magnitude"].max() > 0.1
    assert any("one bin" in text for text in warnings)


@pytest.mark.parametrize("is_absent", [True, False])
def test_an_empty_bin_gives_an_image_and_a_warning(is_absent):
    def silenced(batch):
        return edited(batch, batch.data * (batch.counter("phase") != 2)[:, None, None])

    messages = with_readouts(small_scan("msi")[1], silenced)
    messages = keeping(messages, lambda b: b.counter("phase") != 2) if is_absent else messages
    volumes, warnings = run(messages, steps=8, coarse_steps=30)
    assert error(volumes) < 0.3
    assert any("Bins [2]" in text for text in warnings)


def test_a_scan_of_zeros_gives_zeros_and_a_warning():
    messages = with_readouts(small_scan("msi")[1], lambda batch: edited(batch, 0 * batch.data))
    volumes, warnings = run(messages, **QUICK)
    assert not volumes["magnitude"].any()
    assert any("is zero" in text for text in warnings)


def test_too_few_readouts_draw_a_warning():
    _, warnings = run(small_scan("msi", acceleration=30)[1], **QUICK)
    assert any("too thin" in text for text in warnings)


def test_a_missing_centre_draws_a_warning():
    messages = keeping(small_scan("msi")[1], lambda one: one.counter("kspace_encode_step_1") > 25)
    assert any("centre of k-space" in text for text in run(messages, **QUICK)[1])


def test_previews_improve_and_leave_the_result_alone():
    settings = {f"rpca.{key}": value for key, value in (QUICK | {"preview": 3}).items()}
    sent = list(run_chain(load_chain("msi", settings), small_scan("msi")[1]))
    images = [one for one in sent if isinstance(one, Image) and one.meta["Quantity"] == "magnitude"]
    assert [is_preview(image) for image in images] == [True, True, True, False]
    assert error({"magnitude": images[2].data[0]}) < error({"magnitude": images[0].data[0]})
    np.testing.assert_array_equal(images[-1].data[0], result(**QUICK)[0]["magnitude"])
    progress = [one for one in sent if isinstance(one, Progress)]
    assert (len(progress), progress[-1].done) == (10, progress[-1].total)


@pytest.mark.shared
def test_the_sample_scan(shared):
    truth = np.load(shared / "scans/msi.truth.npz")
    volumes, warnings = run(read_recording(shared / "scans/msi.h5"))
    assert nrmse(volumes["magnitude"], truth["magnitude"]) <= 0.075
    assert nrmse(volumes["magnitude"], truth["magnitude"], truth["near_metal"]) <= 0.095
    assert not warnings
