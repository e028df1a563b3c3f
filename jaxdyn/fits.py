"""Exponents of the paper's laws, fitted to spectra."""

from jaxdyn.spectra.fits import Fit, entropy_exponent, power_law, rank_exponent

__all__ = ["Fit", "entropy_exponent", "power_law", "rank_exponent"]
