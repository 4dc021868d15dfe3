"""Mathematics on arrays: one subpackage a method. No I/O and no MRD."""
