"""The three objectives of a spectrum, and pieces from which to build others."""

from jaxdyn.control.objectives import averaged, log_tail, renyi, soft_rank, total_variation
from jaxdyn.drives.drive import miscalibrated

__all__ = ["averaged", "log_tail", "miscalibrated", "renyi", "soft_rank", "total_variation"]
