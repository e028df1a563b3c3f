"""Differentiable simulation of the entanglement that local quantum dynamics creates.

Importing this package turns on JAX's 64-bit mode.
"""

import jax

jax.config.update("jax_enable_x64", True)

from jaxdyn import (
    _signatures,
    cutcount,
    families,
    fermions,
    fits,
    interop,
    lightcone,
    models,
    objectives,
    plots,
    protocols,
)
from jaxdyn._checks import PrecisionError, PrecisionWarning
from jaxdyn.app.pulse_files import read_pulse
from jaxdyn.app.storage import load
from jaxdyn.control.batch import batched
from jaxdyn.control.search import Optimum, Search, optimize
from jaxdyn.cutcount.decomposition import Decomposition, cut_count
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.polynomial import Polynomial
from jaxdyn.drives.pulse import Pulse
from jaxdyn.drives.smooth import Smooth
from jaxdyn.dynamics.evolve import evolve
from jaxdyn.dynamics.expectation import expectation
from jaxdyn.dynamics.first_order import first_order
from jaxdyn.dynamics.ground_state import ground_state
from jaxdyn.dynamics.propagator import propagator
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.lindbladian import Lindbladian
from jaxdyn.model.operators import DensityMatrix, Operator
from jaxdyn.model.states import State, product_state, sharded
from jaxdyn.model.terms import Terms, terms
from jaxdyn.mpo import evolution as _evolution  # noqa: F401 (it adds bond= to evolve)
from jaxdyn.mpo.construct import mpo
from jaxdyn.mpo.operator import MPO
from jaxdyn.mpo.state import MPS
from jaxdyn.spectra.mixed import entropy, fidelity, mutual_information, negativity, reduced
from jaxdyn.spectra.schmidt import schmidt
from jaxdyn.spectra.spectrum import Spectrum

__all__ = [
    "Decomposition",
    "DensityMatrix",
    "Drive",
    "Hamiltonian",
    "Lattice",
    "Lindbladian",
    "MPO",
    "MPS",
    "Operator",
    "Optimum",
    "Polynomial",
    "PrecisionError",
    "PrecisionWarning",
    "Pulse",
    "Search",
    "Smooth",
    "Spectrum",
    "State",
    "Terms",
    "batched",
    "cut_count",
    "cutcount",
    "entropy",
    "evolve",
    "expectation",
    "families",
    "fermions",
    "fidelity",
    "first_order",
    "fits",
    "ground_state",
    "interop",
    "lightcone",
    "load",
    "models",
    "mpo",
    "mutual_information",
    "negativity",
    "objectives",
    "optimize",
    "plots",
    "product_state",
    "propagator",
    "protocols",
    "read_pulse",
    "reduced",
    "schmidt",
    "sharded",
    "terms",
]

_signatures.shorten(map(globals().get, __all__))
