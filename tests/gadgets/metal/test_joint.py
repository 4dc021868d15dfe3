from functools import cache

import numpy as np
import pytest

from gadgets import load_chain, run_chain
from gadgets.images import is_preview
from gadgets.subspace import SignedCoefficients
from mrdio.messages import Image
from mrdio.recording import read_recording
from recon.scoring import voxel_error, worst_region_error
from sequencer.loading import load_protocol
from sequencer.simulation.system import simulate
from tests.gadgets.metal.support import keeping, run, small_scan, with_readouts
from tests.scans import edited

BOUNDS = (0.04, 0.06, 0.07)  # Worst region, voxel, near metal.
MAPS = ("T1", "T2", "T1_match", "T2_match")
QUICK = {"steps": 2, "coarse_steps": 4}


@cache
def sent():
    return list(run_chain(load_chain("joint"), simulate(load_protocol("joint"))))


def final_volumes():
    return {one.meta["Quantity"]: one.data[0] for one in sent() if isinstance(one, Image)}


def errors(volumes, protocol=None):
    """Return (map, measure), in the order of MAPS and BOUNDS."""
    scores = (protocol or small_scan("joint")[0]).score(volumes.__getitem__)
    return np.array([list(dict(score.errors).values()) for score in scores])


def test_spectra_and_matches_are_right_beside_metal():
    volumes = final_volumes()
    others = {"magnitude", "short_fraction", "spectrum", "on_resonance", "off_resonance_signal"}
    assert set(volumes) >= {*MAPS, *others}
    assert np.all(errors(volumes, load_protocol("joint")) <= BOUNDS)


def test_the_recovery_keeps_its_sign_in_every_voxel():
    signal = next(one for one in sent() if isinstance(one, SignedCoefficients))
    curves = (signal.basis.vectors @ signal.data[:, signal.mask]).reshape(*signal.basis.shape, -1)
    assert np.mean((curves[0, 0] < 0) & (curves[-1, 0] > 0)) > 0.99


def test_without_the_rank_one_term_the_maps_are_worse():
    messages = small_scan("joint", acceleration=120)[1]
    whole = errors(run(messages, "joint")[0])
    without = errors(run(messages, "joint", method="cs", clear_bins="together")[0])
    assert without[:, 1].mean() > 1.1 * whole[:, 1].mean()


def test_neither_noise_scans_nor_scale_matter():
    messages = small_scan("joint", noise_scans=0)[1]
    volumes, _ = run(with_readouts(messages, lambda one: edited(one, one.data * 1e-7)), "joint")
    # A region of the small scan is too few voxels for its median to say much.
    assert np.all(errors(volumes)[:, 1:] <= BOUNDS[1:])


def test_an_empty_bin_gives_maps_and_a_warning():
    messages = keeping(small_scan("joint")[1], lambda batch: batch.counter("phase") != 0)
    volumes, warnings = run(messages, "joint", **QUICK)
    assert volumes["T1"].any()
    assert any("Bins [0]" in text for text in warnings)


def test_a_scan_of_zeros_gives_empty_maps():
    messages = with_readouts(small_scan("joint")[1], lambda batch: edited(batch, 0 * batch.data))
    volumes, warnings = run(messages, "joint", **QUICK)
    assert not volumes["T1"].any()
    assert any("is zero" in text for text in warnings)


def test_a_scan_that_is_still_arriving_has_previews():
    settings = {"project.preview": 1000, "rpca.steps": 2, "rpca.coarse_steps": 4}
    results = run_chain(load_chain("joint", settings), small_scan("joint")[1])
    maps = [one for one in results if isinstance(one, Image) and one.meta["Quantity"] == "T2"]
    assert [is_preview(one) for one in maps] == [True, False]


@pytest.mark.shared
def test_the_sample_scan_needs_the_rank_one_term(shared):
    truth = np.load(shared / "scans/joint.truth.npz")
    labels, near = truth["labels"], truth["labels"] * truth["near_metal"]

    def measured(**settings):
        volumes, _ = run(read_recording(shared / "scans/joint.h5"), "joint", **settings)
        measures = (worst_region_error, labels), (voxel_error, labels), (voxel_error, near)
        return np.array([[f(volumes[q], at, truth[q[:2]]) for f, at in measures] for q in MAPS])

    whole, without = measured(), measured(method="cs", clear_bins="together")
    assert np.all(whole <= BOUNDS)
    assert without.mean() > whole.mean()
