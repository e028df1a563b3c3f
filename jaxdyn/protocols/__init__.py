"""The constructions that show the paper's laws to be tight."""

from jaxdyn.protocols.driven import driven_pair, driven_spectrum, flat_sector, flat_spectrum
from jaxdyn.protocols.static import Protocol, weak_pairs, weak_pairs_spectrum
from jaxdyn.spectra.product import ProductSpectrum

__all__ = [
    "ProductSpectrum",
    "Protocol",
    "driven_pair",
    "driven_spectrum",
    "flat_sector",
    "flat_spectrum",
    "weak_pairs",
    "weak_pairs_spectrum",
]
