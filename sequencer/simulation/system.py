"""A simulated MR system: shots in, MRD acquisitions out."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.readouts import Readouts
from mrdio.shot_columns import COUNTERS
from mrdio.standard import Flag
from sequencer.protocol import Protocol
from sequencer.shots import Shots
from sequencer.simulation.coils import noise_covariance
from sequencer.simulation.grid import check_size

_BATCH = 1024  # Readouts, roughly, in a batch of `simulate`.


class SimulatedSystem:
    """Plays one protocol. A shot's noise follows from the seed and the shot's number alone."""

    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self._signal = protocol.signal()
        self._sizes, self._arms = protocol.sizes(), protocol.trajectory()
        self._samples = protocol.geometry.samples if self._arms is None else self._arms.shape[1]
        self._mixing = np.linalg.cholesky(noise_covariance(protocol.simulation) / 2)
        self._directions = protocol.geometry.directions()
        self._played = 0

    def header(self) -> Header:
        channels = {"acquisitionSystemInformation/receiverChannels": len(self._mixing)}
        return self.protocol.header().replacing(channels)

    def noise_scans(self, count: int) -> Readouts:
        readouts = self._readouts(self._noise(count, 0), None)
        readouts.heads["flags"] = Flag.NOISE
        return readouts

    def play(self, shots: Shots) -> Readouts:
        for name in COUNTERS:
            if (highest := shots[name].max()) >= (size := self._sizes.get(name, 1)):
                raise InputError(
                    f"A shot has {name} = {highest}, but the protocol's run from 0 to {size - 1}. "
                    "Send only shots of the protocol that was set up."
                )
        check_size(shots.readouts * len(self._mixing) * self._samples)
        noise = [self._noise(shot.readouts, 1 + int(shot["shot"][0])) for shot in shots.blocks()]
        trajectory = None if self._arms is None else self._arms[shots["ky"]]
        readouts = self._readouts(self._signal(shots) + np.concatenate(noise), trajectory)
        for name, counter in COUNTERS.items():
            readouts.heads["idx"][counter] = shots[name]
        return readouts

    def _noise(self, count: int, stream: int) -> NDArray:
        generator = np.random.default_rng([self.protocol.seed, stream])
        white = generator.standard_normal((count, len(self._mixing), 2 * self._samples))
        return self._mixing @ white.view(complex)

    def _readouts(self, data: NDArray, trajectory: NDArray | None) -> Readouts:
        readouts = Readouts.build(data, trajectory)
        heads = readouts.heads
        heads["scan_counter"] = self._played + np.arange(len(heads))
        heads["sample_time_us"] = self.protocol.hardware.dwell
        heads["position"] = self.protocol.geometry.offset
        heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = self._directions
        if trajectory is not None:
            heads["center_sample"] = np.linalg.norm(trajectory, axis=2).argmin(axis=1)
        self._played += len(heads)
        return readouts


def simulate(protocol: Protocol, shots: Shots | None = None) -> Iterator[Header | Readouts]:
    """Yield the scan that the simulated scanner would send, with no socket between."""
    shots = protocol.shots() if shots is None else shots
    system = SimulatedSystem(protocol)
    yield system.header()
    if protocol.noise_scans:
        yield system.noise_scans(protocol.noise_scans)
    yield from map(system.play, shots.blocks(max(1, _BATCH * len(shots) // shots.readouts)))
