import numpy as np
import pytest
from scipy.special import j1

from mrdio.errors import InputError
from mrdio.standard import Flag
from sequencer.geometry import Geometry
from sequencer.shots import Shots
from sequencer.simulation.grid import FineGrid
from sequencer.simulation.pools import echo_amplitude
from sequencer.simulation.settings import Tissue
from sequencer.simulation.system import SimulatedSystem, simulate
from tests.sequencer.support import small


@pytest.mark.parametrize(("size", "oversampling"), [(32, 1), (31, 1), (31, 2)])
def test_a_shifted_disc_has_its_analytic_k_space(size, oversampling):
    grid = FineGrid(Geometry(matrix=(size, size, 1), readout_oversampling=oversampling), 8)
    _, y, x = grid.positions()
    disc = (np.hypot(x - 0.1, y + 0.05) < 0.3) * np.ones(grid.shape)
    found = grid.encode(disc, np.ones((1, *grid.shape)))[0, :, 0]

    samples = size * oversampling
    ky, kx = np.ix_(np.arange(size) - size // 2, (np.arange(samples) - samples // 2) / oversampling)
    k = np.hypot(kx, ky) + 1e-9
    exact = 0.3 * j1(2 * np.pi * 0.3 * k) / k * np.exp(-2j * np.pi * (0.1 * kx - 0.05 * ky))
    exact *= size / np.sqrt(oversampling)
    # What is left is the staircase of the disc's edge on the fine grid.
    assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact)


def test_voxel_centres_are_the_same_points_on_both_grids():
    grid = FineGrid(Geometry(matrix=(7, 6, 1)), 3)
    x = grid.at_voxels(grid.positions()[2] * np.ones(grid.shape))
    assert x[0, 0] == pytest.approx((np.arange(7) - 3) / 7)


def test_pools_follow_the_textbook_equations():
    tissue = Tissue(density=(0.3, 0.7), t1=(400, 1200), t2=(20, 90), diffusivity=(1e-3,))
    density, t1, t2 = np.array([[0.3, 0.7], [400, 1200], [20, 90]])

    def amplitude(rest, **values):
        encodings = [(kernel, np.array([value])) for kernel, value in values.items()]
        return echo_amplitude(tissue, encodings, np.array([rest]))[0]

    recovered = 1 - 2 * np.exp(-500 / t1) + np.exp(-2000 / t1)  # With TR 2000 ms.
    assert amplitude(1500, ir=500, t2=30) == pytest.approx(density @ (recovered * np.exp(-30 / t2)))
    assert amplitude(10, sr=500) == pytest.approx(density @ (1 - np.exp(-500 / t1)))
    assert amplitude(1e6, diffusion=700) == pytest.approx(np.exp(-0.7))


def test_noise_scans_come_first_and_have_the_noise_of_the_data():
    simulation = {"coils": 3, "snr": 50, "noise_correlation": 0.4}
    protocol = small(simulation=simulation, noise_scans=1000, acceleration=1)
    _, scans, data = simulate(protocol)
    assert scans.flagged(Flag.NOISE).all()
    assert not data.flagged(Flag.NOISE).any()

    for noise in (scans.data, data.data - protocol.signal()(protocol.shots())):
        covariance = np.cov(noise.transpose(1, 0, 2).reshape(3, -1))
        levels = np.sqrt(np.diag(covariance).real)
        # Over 9,000 samples give each figure to about 1 %.
        assert np.sqrt(np.mean(levels**2)) == pytest.approx(1 / 50, rel=0.02)
        assert abs(covariance[0, 1]) / (levels[0] * levels[1]) == pytest.approx(0.4, abs=0.03)


def test_data_does_not_depend_on_how_shots_are_parted_into_blocks():
    protocol = small(geometry={"matrix": [16, 12, 1], "offset": [5, -8, 20], "tilt": [0, 0, 90]})
    system, shots = SimulatedSystem(protocol), protocol.shots()
    whole = system.play(shots)
    assert np.array_equal(
        whole.data, np.concatenate([system.play(b).data for b in shots.blocks(5)])
    )
    assert np.array_equal(whole.counter("set"), shots["tau1_index"])
    assert whole.heads["position"][0].tolist() == [5, -8, 20]
    assert whole.heads["read_dir"][0] == pytest.approx([0, 1, 0])


def test_scores_measure_a_known_error():
    tissues = [{"t1": 1000, "t2": 80}, {"density": [1, 1], "t1": [400, 900], "t2": [20, 80]}]
    protocol = small(geometry={"matrix": [48, 48, 1]}, simulation={"tissue": tissues})
    phantom = protocol.phantom(())
    true = {"T1": [1000, 600], "T2": [80, 40], "short_fraction": [0, 0.5]}
    scores = protocol.score(lambda name: 1.1 * phantom.grid.at_voxels(phantom.paint(true[name])))
    assert [score.errors["worst region"] for score in scores] == pytest.approx([0.1, 0.1, 0.05])
    assert str(scores[0]) == "T1: worst region 10.0 %, voxel 10.0 %"


def test_what_cannot_be_simulated_is_refused():
    with pytest.raises(InputError, match="ky = 12"):
        SimulatedSystem(small()).play(Shots.build(ky=[[12]]))
    with pytest.raises(InputError, match="Lower the matrix"):
        SimulatedSystem(small(geometry={"matrix": [512, 512, 512]}))
