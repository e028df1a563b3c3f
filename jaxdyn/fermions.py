"""Schmidt spectra of quadratic fermion chains, under any drive."""

from jaxdyn.spectra.fermions import FermionSpectrum, hopping, pairing, potential, schmidt

__all__ = ["FermionSpectrum", "hopping", "pairing", "potential", "schmidt"]
