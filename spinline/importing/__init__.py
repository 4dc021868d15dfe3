"""`spinline import`: other programs' arrays as an MRD stream."""
