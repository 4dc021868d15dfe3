"""The scanner protocol on ZeroMQ: the sequencer's end, and the simulated scanner's."""
