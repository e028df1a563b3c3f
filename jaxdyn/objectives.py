"""The three objectives of a spectrum, and pieces from which to build others."""

from jaxdyn.control.objectives import filtered, log_tail, renyi, robust, soft_rank, total_variation
from jaxdyn.control.robustness import averaged, disordered, quantile
from jaxdyn.drives.drive import miscalibrated

__all__ = [
    "averaged",
    "disordered",
    "filtered",
    "log_tail",
    "miscalibrated",
    "quantile",
    "renyi",
    "robust",
    "soft_rank",
    "total_variation",
]
