"""Families of drives, and of other numbers, to optimise over.

A family maps parameters in [−1, 1] to drives, and every one of those drives meets its limits at all
times. A dict or a tuple of families is a family too.
"""

from jaxdyn.drives.domains import box
from jaxdyn.drives.families import bang_bang, chebyshev, fourier, piecewise, spline
from jaxdyn.drives.family import Family

__all__ = ["Family", "bang_bang", "box", "chebyshev", "fourier", "piecewise", "spline"]
