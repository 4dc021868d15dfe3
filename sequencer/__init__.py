"""Protocols, shot lists, phantoms, the simulated scanner, and Pulseq."""

from sequencer.loading import load_protocol
from sequencer.simulation.system import simulate

__all__ = ["load_protocol", "simulate"]
