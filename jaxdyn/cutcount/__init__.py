"""The cut-count decomposition, and the ranks that follow from it."""

from jaxdyn.cutcount.branches import Branches, phase_branches
from jaxdyn.cutcount.buffered import ProductSum, least_buffered_rank
from jaxdyn.cutcount.dressed import DressedIntegral, commutator_power, dressed, dressed_integral
from jaxdyn.cutcount.generating_function import Evolution, generator, planar_cuts
from jaxdyn.cutcount.laws import buffered_rank_law, rank_law
from jaxdyn.cutcount.norms import diamond_bracket, rank_bracket
from jaxdyn.cutcount.series import coefficient, native_parts, taylor_series

__all__ = [
    "Branches",
    "DressedIntegral",
    "Evolution",
    "ProductSum",
    "buffered_rank_law",
    "coefficient",
    "commutator_power",
    "diamond_bracket",
    "dressed",
    "dressed_integral",
    "generator",
    "least_buffered_rank",
    "native_parts",
    "phase_branches",
    "planar_cuts",
    "rank_bracket",
    "rank_law",
    "taylor_series",
]
