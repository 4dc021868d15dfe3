"""Imaging with relaxation and k-space sampled together, in a compressed basis of signals."""
