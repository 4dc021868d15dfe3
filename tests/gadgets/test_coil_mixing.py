import numpy as np
import pytest

from gadgets import Notice
from gadgets.builtin.compress import Compress
from gadgets.builtin.oversampling import Oversampling
from gadgets.builtin.whiten import Whiten
from gadgets.coil_data import CoilData
from mrdio.readouts import Readouts
from tests.scans import edited, noise_scans, scan_header
from tests.support import complex_noise

HEADER = scan_header((1, 8, 128))
MIXING = 1e-3 * np.array([[1, 0, 0], [0.8j, 1, 0], [-1, 0.5, 3]])


def only_noise(rng, mixing=MIXING):
    return edited(noise_scans(rng, mixing, count=600), flags=0)


def as_sum(readouts):
    return CoilData(head=readouts.heads[0], data=readouts.data.swapaxes(0, 1))


def through(gadget, *messages, kind=CoilData):
    return [message for message in gadget(iter([HEADER, *messages])) if isinstance(message, kind)]


def covariance(message):
    return np.cov(message.coil_samples())


@pytest.mark.parametrize("dwell", [5.0, 1.25, 20.0])
def test_whitened_noise_is_white_at_the_level_recorded(dwell):
    rng = np.random.default_rng(0)
    scans = noise_scans(rng, MIXING, count=200, dwell=dwell)
    (white,) = through(Whiten(), scans, as_sum(only_noise(rng)))
    # 25,600 samples know a covariance to about 1 %.
    assert np.allclose(covariance(white) / white.noise**2, np.eye(3), atol=0.04)
    channels = np.linalg.norm(MIXING, axis=1)
    assert white.noise == pytest.approx(np.prod(channels) ** (1 / 3), rel=0.02)


def test_readouts_are_whitened_as_their_sum_is():
    rng = np.random.default_rng(0)
    scans, data = noise_scans(rng, MIXING), only_noise(rng)
    (readouts,) = through(Whiten(), scans, data, kind=Readouts)
    assert np.allclose(as_sum(readouts).data, through(Whiten(), scans, as_sum(data))[0].data)
    assert "not used" in through(Whiten(), data, scans, kind=Notice)[0].text


def test_fewer_noise_samples_than_coils_do_no_harm():
    rng = np.random.default_rng(0)
    scans = noise_scans(rng, np.eye(16), count=1, samples=10)
    (white,) = through(Whiten(), scans, as_sum(only_noise(rng, np.eye(16))))
    assert np.linalg.cond(covariance(white)) < 3


def test_a_dead_channel_is_left_out():
    rng, mixing = np.random.default_rng(0), np.diag([1.0, 0, 2])
    messages = noise_scans(rng, mixing), as_sum(only_noise(rng, mixing))
    (white,) = through(Whiten(), *messages)
    assert np.allclose(covariance(white), 2 * np.eye(2), atol=0.15)
    assert "[1]" in through(Whiten(), *messages, kind=Notice)[0].text


@pytest.mark.parametrize("mixing", [np.zeros((3, 3)), np.eye(2)])
def test_without_usable_noise_the_data_are_unchanged(mixing):
    rng = np.random.default_rng(0)
    data = as_sum(only_noise(rng))
    assert through(Whiten(), noise_scans(rng, mixing), data) == [data]


def test_cropping_the_readout_keeps_the_noise_of_a_sample():
    header = scan_header((1, 8, 128), recon=(1, 8, 64), oversampling=(1, 1, 2))
    header, cropped = Oversampling()(
        iter([header, only_noise(np.random.default_rng(0), np.eye(2))])
    )
    assert header.encoded == header.recon
    assert cropped.data.shape[2] == 64
    assert cropped.data.std() == pytest.approx(1, rel=0.02)


def test_compression_keeps_the_signal_and_drops_the_noise():
    rng = np.random.default_rng(0)
    signal = complex_noise(rng, 16, 3) @ complex_noise(rng, 600, 3, 64)
    readouts = Readouts.build(signal + 0.3 * complex_noise(rng, 600, 16, 64))
    summed = CoilData(head=readouts.heads[0], data=readouts.data.swapaxes(0, 1), noise=0.3)
    (fewer,) = through(Compress(at_least=1), summed)
    assert len(fewer.data) == 3
    assert np.linalg.norm(fewer.data) == pytest.approx(np.linalg.norm(signal), rel=0.01)
    assert len(through(Compress(), summed)[0].data) == 8
    batches = through(Compress(coils=3), readouts[:550], readouts[550:], kind=Readouts)
    kept = np.concatenate([batch.data for batch in batches])
    assert kept.shape == (600, 3, 64)
    assert np.linalg.norm(kept) == pytest.approx(np.linalg.norm(signal), rel=0.01)
