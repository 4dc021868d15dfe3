"""Diffusion spectrum imaging from part of a Cartesian q-space grid."""
