"""Families of drives to optimise over.

A family maps parameters in [−1, 1] to drives, and every one of those drives meets its limits.
`bounds` is (low, high), or one such pair for each control. `slew` limits |du/dt|, and `energy`
limits ∫u²dt; each is one number or one for each control.
"""

from jaxdyn.drives.families import Family, bang_bang, chebyshev, fourier, piecewise, spline

__all__ = ["Family", "bang_bang", "chebyshev", "fourier", "piecewise", "spline"]
