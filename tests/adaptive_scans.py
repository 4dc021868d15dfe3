"""Simulated scans of random tissues, and the closed loop without sockets."""

from dataclasses import replace

import numpy as np

from sequencer.loading import load_protocol
from sequencer.simulation.settings import Tissue
from sequencer.simulation.system import SimulatedSystem
from spinline.reconstruction import reconstruct
from tests.relaxation_scans import two_pool_tissues

MAPS = ("T1", "T2", "short_fraction")


def random_protocol(seed, matrix, **simulation):
    """Return the built-in relaxometry protocol, for six tissues of the seed's own."""
    protocol = load_protocol("relaxometry", seed=seed)
    tissues = tuple(
        Tissue(density=tuple(density), t1=tuple(t1), t2=tuple(t2))
        for pools in two_pool_tissues(np.random.default_rng(seed), 6)
        for density, t1, t2 in [pools[pools[:, 0] > 0].T.tolist()]
    )
    return replace(
        protocol,
        geometry=replace(protocol.geometry, matrix=(matrix, matrix, 1)),
        simulation=replace(protocol.simulation, tissue=tissues, **simulation),
    )


def coverage(protocol, result):
    """Return, for each map, the share of the scored voxels whose interval holds the truth."""
    scores = [score for score in protocol.score(result.volume) if score.quantity in MAPS]
    return [
        np.mean((np.abs(s.found - s.truth) <= result.volume(f"{s.quantity}_uncertainty"))[s.scored])
        for s in scores
    ]


def run_loop(protocol, loop, watch=lambda message: None, settings=None):
    """Play an adaptive scan in one thread, in which the chain is never late."""

    def messages():
        system = SimulatedSystem(protocol)
        yield system.header()
        yield system.noise_scans(protocol.noise_scans)
        yield from map(system.play, loop.blocks(holds=True))

    def both(message):
        watch(message)
        loop.watch(message)

    settings = loop.settings(protocol.kind, is_remote=False) | (settings or {})
    return reconstruct(messages(), settings=settings, watch=both)
