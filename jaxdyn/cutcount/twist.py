"""A name under which pickles and scripts refer to `generating_function`."""

from jaxdyn.cutcount.generating_function import Evolution, generator, planar_cuts

__all__ = ["Evolution", "generator", "planar_cuts"]
