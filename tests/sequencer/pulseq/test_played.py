"""The sequences, played by a Bloch simulator and replayed with their plans."""

from dataclasses import replace

import numpy as np
import pytest

from gadgets.plan import Plan, apply_plan
from mrdio.readouts import Readouts
from mrdio.recording import RecordingWriter, read_recording
from mrdio.standard import Flag
from recon.fourier import to_image
from tests.sequencer.pulseq.bloch import Disc, play
from tests.sequencer.pulseq.support import DISCS, changed, medians, replay, spaced, write
from tests.support import spinline

T1, T2 = [disc.t1 for disc in DISCS], [disc.t2 for disc in DISCS]
SAMPLE = (Disc(t1=400, t2=20, diffusivity=3e-4), Disc(t1=1200, t2=120, diffusivity=1.5e-3))
SPIRAL = {"frames": 400, "arms": 8, "acceleration": 8, "geometry": {"matrix": [24, 24, 1]}}
NARROW = {"dictionary.t1_range": "200,3000", "dictionary.t2_range": "20,300"}


def relaxometry(kernel):
    axes = {"tau1": spaced(kernel, 30, 4000, 10, "log"), "tau2": spaced("t2", 10, 160, 16)}
    return changed("relaxometry", acceleration=2, tr=6000, geometry={"matrix": [18, 15, 1]}, **axes)


def played(protocol, folder, discs=DISCS, settings=None, **scanner):
    write(protocol, folder)
    return replay(play(folder / "sequence.seq", discs, **scanner), folder, settings)


def assert_tissues(result, *names):
    for name in names:
        assert medians(result.volume(name)[0]) == pytest.approx(
            {"T1": T1, "T2": T2}[name], rel=0.05
        )


def test_inversion_recovery_gives_t1_and_t2_through_the_command(tmp_path):
    write(relaxometry("ir"), tmp_path / "plan")
    with RecordingWriter(tmp_path / "raw.h5") as writer:
        for message in play(tmp_path / "plan/sequence.seq", DISCS, oversampling=2):
            writer.write(message)
    process = spinline("replay", "raw.h5", "--plan", "plan", "-o", "maps", cwd=tmp_path)
    assert process.returncode == 0, process.stderr
    _, *images = read_recording(tmp_path / "maps/images.h5")
    maps = {image.meta["Quantity"]: image.data[0, 0] for image in images}
    assert medians(maps["T1"]) == pytest.approx(T1, rel=0.05)
    assert medians(maps["T2"]) == pytest.approx(T2, rel=0.05)


def test_fisp_fingerprinting_gives_t1_and_t2(tmp_path):
    result = played(changed("mrf", **SPIRAL), tmp_path, settings=NARROW, oversampling=2)
    assert_tissues(result, "T1", "T2")
    assert not result.report.warnings


@pytest.mark.shared
def test_saturation_recovery_gives_t1_and_t2(tmp_path):
    result = played(relaxometry("sr"), tmp_path)
    assert_tissues(result, "T1", "T2")
    assert not result.report.warnings


@pytest.mark.shared
def test_balanced_fingerprinting_gives_off_resonance_too(tmp_path):
    discs = [replace(disc, offset=hertz) for disc, hertz in zip(DISCS, (-12, 5, 17), strict=True)]
    result = played(changed("mrf-bssfp", **SPIRAL), tmp_path, discs, NARROW, spins=101)
    assert_tissues(result, "T1", "T2")
    assert medians(result.volume("off_resonance")[0]) == pytest.approx([-12, 5, 17], abs=0.5)


def test_an_echo_train_gives_t2(tmp_path):
    protocol = changed("t2map", geometry={"matrix": [24, 24, 1]}, acceleration=1)
    assert_tissues(played(protocol, tmp_path), "T2")


@pytest.mark.shared
@pytest.mark.parametrize(
    ("name", "first"), [("ir-cpmg", [400, 1200]), ("t2-t2", [20, 120]), ("d-t2", [3e-4, 1.5e-3])]
)
def test_a_sample_gives_a_spectrum_with_its_two_pools(name, first, tmp_path):
    protocol = changed(name, tau2=spaced("t2", 16, 394, 64))
    result = played(protocol, tmp_path, SAMPLE, spins=401)
    (spectrum,) = result.report.settings["ilt"]["spectra"]
    pools = spectrum["peaks"][:2]  # The largest. Noise and real pulses leave traces elsewhere.
    assert sum(peak["fraction"] for peak in pools) > 0.99
    peaks = sorted(peak["geometric_mean"][::-1] for peak in pools)
    assert np.array(peaks) == pytest.approx(np.transpose([[20, 120], first]), rel=0.05)
    assert not result.report.warnings


def completed(protocol, folder, discs, **scanner):
    """Return the planned scan as (contrast, bin, z, y, x) images."""
    write(protocol, folder)
    header, *rest = apply_plan(Plan.read(folder), play(folder / "sequence.seq", discs, **scanner))
    names = ("contrast", "phase", "kspace_encode_step_2", "kspace_encode_step_1")
    lengths = [limit.maximum + 1 if (limit := header.limit(name)) else 1 for name in names]
    kspace = np.zeros((*lengths, header.encoded.matrix[2]), complex)
    for one in rest:
        if isinstance(one, Readouts) and not one.flagged(Flag.NOISE).any():
            kspace[tuple(map(one.counter, names))] = one.data[:, 0]
    return header, to_image(kspace)


def test_epi_has_no_ghost_and_weights_by_diffusion(tmp_path):
    protocol = changed(
        "dsi", geometry={"matrix": [18, 16, 1]}, radius=2, acceleration=2, b_max=2000
    )
    disc = Disc(t1=500, t2=500, x=0.2, y=-0.25, radius=0.15, diffusivity=1e-3)
    header, images = completed(protocol, tmp_path, [disc], oversampling=2, check=False, noise=0)
    images, b = (
        np.abs(images[:, 0, 0]),
        np.array(header.numbers("sequenceParameters/diffusion/bvalue")),
    )
    assert images[0, 10:].max() < 0.03 * images[0, 4, 13]
    taken = images[:, 4, 13] > 0
    assert images[taken, 4, 13] / images[0, 4, 13] == pytest.approx(
        np.exp(-1e-3 * b[taken]), rel=0.02
    )


def test_view_angle_tilting_keeps_an_off_resonant_object_in_place(tmp_path):
    """Without it, 2 kHz would move it by three voxels."""
    geometry = {"matrix": [16, 1, 8], "fov": [96, 96, 24]}
    full = {"acceleration": 1, "partial_fourier": 1, "elliptical": False, "train_length": 1}
    protocol = changed("msi", geometry=geometry, bins={"count": 8}, hardware={"dwell": 100}, **full)
    disc = Disc(t1=500, t2=80, x=0.125, radius=0.1, offset=2000, z=(-0.31, -0.19))
    _, images = completed(protocol, tmp_path, [disc], noise=0)
    energy = np.abs(images[0, :, :, 0]) ** 2
    # At z = -2 voxels the slice gradient takes away 2 kHz, which leaves the centre bin.
    assert np.unravel_index(energy.argmax(), energy.shape) == (4, 2, 10)
    assert np.average(np.arange(16), weights=energy.sum(axis=(0, 1))) == pytest.approx(10, abs=0.2)


def test_gradient_echoes_are_spoiled_and_in_steady_state_and_follow_the_field(tmp_path):
    protocol = changed("qsm", geometry={"matrix": [8, 8, 8]}, calibration=0)
    disc = Disc(t1=1000, t2=50, radius=0.4, offset=20, z=(-0.6, 0.6))
    header, images = completed(protocol, tmp_path, [disc], noise=0)
    centre, times = images[:, 0, 4, 4, 4], np.array([5, 11, 17, 23])
    assert header.user_text("gradient_echoes.conjugate") == "true"
    assert (centre / centre[0]).conj() == pytest.approx(
        np.exp((2j * np.pi * 0.02 - 1 / 50) * (times - 5)), abs=0.01
    )
    kept, flip = np.exp(-30 / 1000), np.radians(15)
    ernst = np.sin(flip) * (1 - kept) / (1 - np.cos(flip) * kept) * np.exp(-5 / 50)
    whole = abs(images[0].sum()) / 8**1.5 / (np.pi * 0.4**2 * 0.9)
    assert whole == pytest.approx(ernst, rel=0.08)  # The slab's edges have other flip angles.
