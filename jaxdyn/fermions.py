"""Schmidt spectra of quadratic fermion chains, under any drive."""

from jaxdyn.methods.free_fermions import schmidt
from jaxdyn.model.particles import hopping, pairing, potential
from jaxdyn.spectra.modes import FermionSpectrum

__all__ = ["FermionSpectrum", "hopping", "pairing", "potential", "schmidt"]
