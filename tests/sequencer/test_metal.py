import numpy as np
import pytest

from mrdio.errors import InputError
from sequencer.bins import Bins
from sequencer.geometry import Geometry
from sequencer.loading import from_table, load_protocol
from sequencer.simulation.coils import noise_covariance
from sequencer.simulation.grid import FineGrid
from sequencer.simulation.implant import Implant, MetalScene
from tests.sequencer.support import SMALL

SLAB = {"matrix": [17, 20, 7], "fov": [68, 80, 28], "tilt": [90, 0, 0]}
METAL = {"geometry": SLAB, "bins": {"count": 7}, "simulation": {"coils": 2, "fineness": 2}}
FULL = {"acceleration": 1, "partial_fourier": 1, "elliptical": False}
ONE_TISSUE = {"coils": 2, "fineness": 1, "tissue": [{"t1": [900], "t2": [70]}]}


def msi(**changes):
    return from_table({"kind": "msi", **METAL, **changes}, folder=None)


def joint(**changes):
    return from_table({**SMALL, "kind": "joint", **METAL, **changes}, folder=None)


def images(protocol):
    """Return a full scan's whitened images, (τ1, τ2, bin, coil, z, y, x), without noise."""
    shots, simulation = protocol.shots(), protocol.simulation
    whitening = np.linalg.inv(np.linalg.cholesky(noise_covariance(simulation))) / simulation.snr
    at = tuple(shots[name] for name in ("tau1_index", "tau2_index", "bin", "kz", "ky"))
    lines = whitening @ protocol.signal()(shots)
    kspace = np.zeros((*(index.max() + 1 for index in at), *lines.shape[1:]), complex)
    kspace[at] = lines
    axes = (-3, -2, -1)
    shifted = np.fft.ifftshift(np.moveaxis(kspace, 5, 3), axes)
    return np.fft.fftshift(np.fft.ifftn(shifted, axes=axes, norm="ortho"), axes)


@pytest.mark.parametrize("tilt", [(0, 0, 0), (90, 0, 0), (30, 40, 0)])
def test_the_field_is_the_sphere_convolved_with_the_dipole_kernel(tilt):
    geometry = Geometry(matrix=(64, 64, 64), fov=(64, 64, 64), tilt=tilt)
    implant = Implant(radius=6, susceptibility=180, position=(3, -2, 1))
    field = MetalScene(FineGrid(geometry, 1), implant, Bins(), 1.5).off_resonance()

    z, y, x = np.indices((64, 64, 64)) - 32
    distance = np.sqrt((x - 3) ** 2 + (y + 2) ** 2 + (z - 1) ** 2)
    sphere = np.clip(6.5 - distance, 0, 1)
    k = np.stack(np.meshgrid(*[np.fft.fftfreq(64)] * 3, indexing="ij"), axis=-1)
    kernel = 1 / 3 - (k @ geometry.field_direction()) ** 2 / ((k**2).sum(axis=-1) + 1e-30)
    kernel[0, 0, 0] = 0
    expected = 180 * 63.866 * np.fft.ifftn(kernel * np.fft.fftn(sphere)).real  # 63.866 Hz/ppm.
    shell = (distance > 8) & (distance < 15)
    # The transform sees a voxelised sphere, and its periodic copies.
    assert np.linalg.norm((field - expected)[shell]) < 0.05 * np.linalg.norm(expected[shell])


def test_a_full_joint_scan_follows_the_closed_form_in_every_bin():
    implant = {"radius": 6, "susceptibility": 90}
    protocol = joint(acceleration=1, tr=5000, implant=implant, simulation=ONE_TISSUE)
    found = images(protocol)

    ti, te = np.geomspace(30, 4000, 6)[:, None], np.linspace(10, 80, 8)
    recovery = 1 - 2 * np.exp(-ti / 900) + np.exp(-(5000 - 80) / 900)
    pole = 2 / 3 * 90 * 127.732 * (6 / 12) ** 3  # Hz, 12 mm from the centre along the field.
    beside = -90 / 3 * 127.732 * (6 / 8) ** 3
    # The slice gradient moves the frequency by one bin for each slice.
    for voxel, hertz in {(3, 13, 8): pole, (3, 10, 10): beside, (5, 10, 8): 2000 + beside}.items():
        profile = 0.5 ** (((hertz - 1000 * np.arange(-3, 4)) / 1000) ** 2)
        series = found[(..., *voxel)]
        coil = series[-1, 0, profile.argmax()]
        signed = series @ coil.conj() / np.linalg.norm(coil)
        expected = (recovery * np.exp(-te / 70))[..., None] * profile
        assert signed == pytest.approx(expected, abs=1e-4)
    assert np.abs(found[..., 3, 10, 8]).max() < 1e-5  # In the metal.


def test_a_full_msi_scan_combines_to_the_truth():
    protocol = msi(**FULL, simulation={"coils": 2, "fineness": 1})
    combined = np.linalg.norm(images(protocol).reshape(-1, 7, 20, 17), axis=0)
    [score] = protocol.score({"magnitude": combined}.get)

    # Exact only without a finer grid, on which coils act before the band limit.
    assert score.errors == pytest.approx({"NRMSE": 0, "near-metal NRMSE": 0}, abs=1e-5)
    assert combined == pytest.approx(score.truth, abs=1e-5)


@pytest.mark.parametrize(("susceptibility", "low", "high"), [(0, 0, 1e-9), (100, 0.02, 0.3)])
def test_only_off_resonance_lifts_a_slice_above_rank_one(susceptibility, low, high):
    simulation = {"coils": 2, "fineness": 1}
    found = images(msi(**FULL, implant={"susceptibility": susceptibility}, simulation=simulation))
    energy = np.linalg.svd(found[0, 0, :, :, 3].reshape(7, -1), compute_uv=False) ** 2
    assert low <= energy[1:].sum() / energy.sum() < high


def test_shots_that_were_not_planned_get_the_same_signal():
    others = msi(seed=1, acceleration=4)
    shots = others.shots()
    assert msi().signal()(shots) == pytest.approx(others.signal()(shots), abs=1e-6)


def test_a_joint_shot_is_one_inversion_and_one_bin_with_a_k_for_each_echo():
    protocol = load_protocol("joint")
    shots = protocol.shots()
    table = shots.table.reshape(384, 12, 6)  # A 64th of 8 inversions × 8 bins × 48 × 8 lines.

    assert (table[..., [1, 3]] == table[:, :1, [1, 3]]).all()
    assert (table[..., 2] == np.arange(12)).all()
    assert (np.bincount(8 * table[:, 0, 1] + table[:, 0, 3]) == 6).all()
    assert np.ptp(table[..., 4], axis=1).min() > 0
    assert len(np.unique(shots.table[:, 1:], axis=0)) == shots.readouts
    assert protocol.scan_time(shots) == 384 * 12


def test_an_error_beside_the_metal_shows_in_the_near_metal_scores():
    protocol = load_protocol("joint")
    blank = protocol.score(lambda _: np.zeros((8, 48, 40)))
    z, y, x = np.indices((8, 48, 40))
    near = np.sqrt((3 * (z - 4)) ** 2 + (2 * (y - 24)) ** 2 + (2 * (x - 20)) ** 2) < 17.5  # mm.
    maps = {score.quantity: score.truth * (1 + 0.1 * near) for score in blank}

    assert list(maps) == ["T1", "T2", "T1_match", "T2_match"]
    for score in protocol.score(maps.get):
        assert score.errors["near metal"] == pytest.approx(0.1)
        assert 0 < score.errors["voxel"] < 0.03


def test_without_an_implant_there_is_no_near_metal_score():
    protocol = msi(implant={"radius": 0})
    [score] = protocol.score({"magnitude": protocol.truth()}.get)
    assert score.errors == {"NRMSE": pytest.approx(0, abs=1e-6)}


@pytest.mark.parametrize(
    ("kind", "changes", "words"),
    [
        (msi, {"acceleration": 1}, "partial_fourier = 1"),
        (msi, {"acceleration": 400}, "too few"),
        (msi, {"echo_spacing": 1}, "pulse of bins.bandwidth"),
        (msi, {"tr": 100}, "echo train"),
        (msi, {"bins": {"bandwidth": 500}}, "leave gaps"),
        (msi, {"bins": {"gradient": 90}}, "max_gradient"),
        (msi, {"geometry": SLAB | {"matrix": [8, 2048, 2048]}}, "shrink the matrix"),
        (joint, {"tau1": SMALL["tau1"] | {"kernel": "diffusion"}}, "ir or sr"),
        (joint, {"acceleration": 141}, "at most 140"),
    ],
)
def test_a_mistake_is_named(kind, changes, words):
    with pytest.raises(InputError, match=words):
        kind(**changes)
