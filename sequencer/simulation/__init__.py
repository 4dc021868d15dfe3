"""The physics of the simulated scanner. It shares no signal model with the reconstruction."""
