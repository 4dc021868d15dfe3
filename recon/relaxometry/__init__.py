"""Relaxation and diffusion spectra from partial data (Basser et al., US 10,613,176)."""

from recon.relaxometry.exchange import Exchange, fit_exchange
from recon.relaxometry.inversion import invert
from recon.relaxometry.peaks import Peak
from recon.relaxometry.spectrum import Spectrum

__all__ = ["Exchange", "Peak", "Spectrum", "fit_exchange", "invert"]
