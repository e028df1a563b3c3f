"""Lattices of any length, from a product state: a window, and a bound on what it leaves out."""

from jaxdyn.lightcone.measures import (
    Bounded,
    cost,
    derivative_bound,
    expectation,
    operator_schmidt,
    schmidt,
    spectra,
)

__all__ = [
    "Bounded",
    "cost",
    "derivative_bound",
    "expectation",
    "operator_schmidt",
    "schmidt",
    "spectra",
]
