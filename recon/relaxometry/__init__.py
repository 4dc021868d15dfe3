"""Relaxation and diffusion spectra from partial data (Basser et al., US 10,613,176)."""
