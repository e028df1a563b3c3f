"""Common models."""

from jaxdyn.model.named import exponential_couplings, mixed_field_ising, pxp, rydberg, xxz
from jaxdyn.model.particles import bose_hubbard, fermi_hubbard

__all__ = [
    "bose_hubbard",
    "exponential_couplings",
    "fermi_hubbard",
    "mixed_field_ising",
    "pxp",
    "rydberg",
    "xxz",
]
