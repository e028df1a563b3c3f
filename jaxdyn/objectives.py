"""Pieces from which to build an objective."""

from jaxdyn.control.objectives import averaged, miscalibrated, total_variation

__all__ = ["averaged", "miscalibrated", "total_variation"]
