"""Mathematics on arrays: one subpackage a method. No I/O and no MRD."""

from recon.errors import ReconError

__all__ = ["ReconError"]
