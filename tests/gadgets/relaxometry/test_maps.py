"""The relaxometry chain against the pools that its scans were made from."""

import numpy as np
import pytest

from gadgets import load_chain, run_chain
from gadgets.builtin.project import Project
from gadgets.images import is_preview
from gadgets.subspace import SubspaceSums
from mrdio.recording import read_recording
from recon.scoring import worst_region_error
from tests.relaxation_scans import TE, TI, Scan, acquire, header_with, ir_scan, run
from tests.scans import edited, reconstruct

SHAPE = (1, 24, 20)
BOUNDS = (0.03, 0.04, 0.02)  # Worst region, voxel, short fraction.
KY = np.abs(np.arange(24) - 12)


@pytest.fixture(scope="module")
def scan():
    return ir_scan(0)


@pytest.fixture(scope="module")
def maps(scan):
    found, warnings = run(scan.messages)
    assert not warnings
    return found


def assert_accurate(scan, maps, bounds=BOUNDS):
    np.testing.assert_array_less(scan.errors(maps), bounds)


def test_maps_are_accurate_and_empty_in_air(scan, maps):
    assert_accurate(scan, maps)
    fitted = {"T1", "T2", "short_fraction"}
    assert set(maps) == {"magnitude", "spectrum", *fitted, *(f"{n}_uncertainty" for n in fitted)}
    assert not maps["T1"][0, :3, :3].any()


@pytest.mark.parametrize(
    "changes",
    [
        {"shape": (3, 17, 15), "coils": 1},
        {"coils": 32},
        {"factor": 1.75, "tr": 5600.0},
        {"share": 0.6 / (1 + (KY / 3) ** 2)},
        {"ti": np.geomspace(60, 3500, 14), "te": 9.0 * np.arange(1, 25), "share": 0.35},
    ],
    ids=["3d-odd-one-coil", "32-coils", "poor-inversion-short-tr", "variable-density", "lists"],
)
def test_other_scans(changes):
    scan = ir_scan(1, **changes)
    assert_accurate(scan, run(scan.messages)[0])


def test_whole_echo_trains_with_a_line_for_each_echo():
    rng = np.random.default_rng(2)
    lines = np.argsort(rng.random((len(TI), len(TE), 1, 24)), axis=-1)
    scan = ir_scan(2, share=lines < 5)  # Five shots at each TI.
    assert_accurate(scan, run(scan.messages)[0])


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_scale_and_order_do_not_matter(scan, maps, scale):
    noise, data = (edited(part, part.data * scale) for part in (scan.noise, scan.readouts[::-1]))
    found, _ = run([scan.header, data[:700], noise, data[700:]])
    np.testing.assert_allclose(found["T2"], maps["T2"], rtol=2e-3)
    np.testing.assert_allclose(found["magnitude"] / scale, maps["magnitude"], atol=1e-4)


def test_noise_comes_from_the_residual_without_noise_scans(scan):
    *_, report = results = list(run_chain(load_chain("relaxometry"), [scan.header, scan.readouts]))
    assert report.settings["completion"]["noise"] == pytest.approx(scan.noise.data.std(), rel=0.1)
    assert_accurate(scan, {m.meta["Quantity"]: m.data[0] for m in results if hasattr(m, "meta")})


def test_slices_and_repetitions_are_kept_apart(scan):
    other = ir_scan(3)
    parts = edited(scan.readouts, slice=1), edited(other.readouts, repetition=2)
    images, _ = reconstruct([scan.header, *parts], chain="relaxometry")
    t2 = {
        (int(i.head["slice"]), int(i.head["repetition"])): i.data
        for i in images
        if i.meta["Quantity"] == "T2"
    }
    assert set(t2) == {(1, 0), (0, 2)}
    for key, source in (((1, 0), scan), ((0, 2), other)):
        assert worst_region_error(t2[key], source.labels, source.truth["T2"]) < 0.03


def test_bins_of_opposite_phase_add_up(scan, maps):
    bins = scan.readouts, edited(scan.readouts, -scan.readouts.data, phase=2)
    found, _ = run([scan.header, scan.noise, *bins])
    assert_accurate(scan, found)
    assert found["magnitude"].max() == pytest.approx(2**0.5 * maps["magnitude"].max(), rel=0.01)


def test_a_scan_without_relaxation_axes_sums_to_its_mask(scan):
    plain = edited(scan.readouts, set=0, contrast=0)
    *_, sums = Project()(iter([header_with(SHAPE, {"TE": 10.0}), plain]))
    assert isinstance(sums, SubspaceSums)
    y = plain.counter("kspace_encode_step_1")
    np.testing.assert_array_equal(sums.gram.ravel(), np.bincount(y))
    np.testing.assert_allclose(sums.data[:, 0, 5], plain.data[y == 5].sum(axis=0), atol=1e-5)


def test_missing_lines_are_predicted():
    scan = ir_scan(4, share=0.3 * ~np.isin(np.arange(24), [4, 13]), coils=8)
    found, warnings = run(scan.messages)
    assert_accurate(scan, found)
    assert "2 of 24 lines" in warnings[0]
    unfilled, warnings = run(scan.messages, completion__fill_lines=False)
    assert scan.errors(unfilled)[0] > 2 * scan.errors(found)[0]
    assert "aliased" in warnings[0]


def test_subtracting_the_equilibrium_cancels_the_inversion_factor():
    scan = ir_scan(5, factor=1.6, ti=np.r_[TI, 12000])
    assert_accurate(scan, run(scan.messages, ilt__inversion="equilibrium")[0])
    assert scan.errors(run(scan.messages, ilt__inversion=2)[0])[0] > 0.1


def test_thresholding_completes_a_well_sampled_scan():
    scan = ir_scan(6, (1, 16, 16), coils=1, share=0.5)
    assert_accurate(scan, run(scan.messages, completion__method="svt")[0], (0.05, 0.05, 0.03))


@pytest.mark.parametrize(("alpha", "bound"), [("s-curve", 0.05), ("brd", 0.1), (1e-3, 0.05)])
def test_other_choices_of_alpha(scan, maps, alpha, bound):
    # BRD smooths until the misfit is that of the noise alone, which merges close pools.
    found, _ = run(scan.messages, ilt__alpha=alpha)
    assert_accurate(scan, found, (bound, 0.05, 0.03))
    assert not np.array_equal(found["T2"], maps["T2"])


B = np.linspace(0, 3000, 12)
CURVES = {
    "sr": (TI[::2], [500.0, 1300], lambda tau, t1: 1 - np.exp(-tau / t1)),
    "ir": (TI[::2], [400.0, 1100], lambda tau, t1: 1 - 2 * np.exp(-tau / t1)),
    "t2": (TE[::2], [45.0, 90], lambda tau, t2: np.exp(-tau / t2)),
    "diffusion": (B, [6e-4, 1.5e-3], lambda b, d: np.exp(-b * d)),
}


@pytest.mark.parametrize(
    ("kernels", "names"),
    [
        ("t2", "T2"),
        ("diffusion t2", "D T2"),
        ("t2 t2", "T2_axis1 T2"),
        ("diffusion sr", "D T1"),
        ("ir ir", "T1_axis1 T1"),
        ("sr t2 diffusion", "T1 T2 D"),
    ],
)
def test_other_kernels(kernels, names):
    signals, user, counters, truths = np.ones(2), {}, [], []
    for number, kernel in enumerate(kernels.split(), start=1 if " " in kernels else 2):
        taus, values, curve = CURVES[kernel]
        truths.append(np.array(values[:: (-1) ** number]))
        signals = np.einsum("t...,ta->t...a", signals, curve(taus, truths[-1][:, None]))
        user |= {f"kernel{number}": kernel, f"tau{number}": ", ".join(map(str, taus))}
        counters.append(("set", "contrast", "user_0")[number - 1])
    shape = (1, 24, 20) if len(counters) < 3 else (1, 18, 18)
    header, share = header_with(shape, {}, **user), 0.9 / len(counters) ** 1.3
    scan = acquire(
        np.random.default_rng(7), signals, counters, header, shape, share=share, noise=0.002
    )
    found, _ = run(scan.messages)
    for name, truth in zip(names.split(), truths, strict=True):
        assert worst_region_error(found[name], scan.labels, np.r_[0, truth]) < 0.03


def test_previews_come_when_asked_and_leave_the_maps_alone(scan, maps):
    batches = [scan.readouts[start : start + 500] for start in range(0, len(scan.readouts), 500)]
    settings = {"project.preview": 1500}
    images, warnings = reconstruct([scan.header, scan.noise, *batches], settings, "relaxometry")
    t1 = [image for image in images if image.meta["Quantity"] == "T1"]
    assert [is_preview(image) for image in t1] == [True, True, False]
    assert not warnings
    np.testing.assert_allclose(t1[-1].data[0], maps["T1"], rtol=2e-3)


@pytest.mark.shared
def test_the_sample_scan(shared):
    truth = dict(np.load(shared / "scans/relaxometry.truth.npz"))
    found, warnings = run(read_recording(shared / "scans/relaxometry.h5"))
    assert_accurate(Scan(None, None, None, truth["labels"], truth), found)
    assert not warnings
