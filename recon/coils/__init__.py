"""Receive coils: noise whitening, compression and sensitivity maps."""
