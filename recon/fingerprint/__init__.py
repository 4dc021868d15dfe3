"""MR fingerprinting: simulated dictionaries, their compression, and matching."""
