"""MR fingerprinting: an inversion, then a train of varying pulses with a spiral arm after each."""

from sequencer.kinds.mrf.protocol import Mrf

KIND = Mrf
