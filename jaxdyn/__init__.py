"""Differentiable simulation of the entanglement that local quantum dynamics creates.

Importing this package turns on JAX's 64-bit mode.
"""

import jax

jax.config.update("jax_enable_x64", True)

from jaxdyn import (
    cutcount,
    families,
    fermions,
    fits,
    interop,
    lightcone,
    methods,
    models,
    objectives,
    plots,
    protocols,
)
from jaxdyn.app.cache import cache_programs
from jaxdyn.app.pulse_export import write_pulse
from jaxdyn.app.pulse_files import read_pulse
from jaxdyn.app.storage import load
from jaxdyn.control.batch import batched
from jaxdyn.control.optimize import optimize
from jaxdyn.control.optimum import Optimum
from jaxdyn.control.steps import Search
from jaxdyn.control.sweeps import Sweep, sweep
from jaxdyn.cutcount.decomposition import Decomposition, cut_count
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.polynomial import Polynomial
from jaxdyn.drives.pulse import Pulse
from jaxdyn.drives.smooth import Smooth
from jaxdyn.measures.expectation import expectation
from jaxdyn.measures.fidelity import fidelity
from jaxdyn.measures.mixed import entropy
from jaxdyn.measures.sampling import sample
from jaxdyn.measures.schmidt import schmidt
from jaxdyn.measures.subsystems import mutual_information, negativity, reduced
from jaxdyn.methods.calls import evolve, first_order, ground_state, propagator
from jaxdyn.methods.planning import plan
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.lindbladian import Lindbladian
from jaxdyn.model.terms import Terms, terms
from jaxdyn.mpo.construct import mpo
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.states.matrices import DensityMatrix, Operator
from jaxdyn.states.product import product_state
from jaxdyn.states.sharding import sharded
from jaxdyn.states.state import State
from jaxdyn.support import moved, signatures
from jaxdyn.support.checks import PrecisionError, PrecisionWarning
from jaxdyn.tensors.mps import MPS
from jaxdyn.tensors.operator import MPO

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
    "Sweep",
    "Terms",
    "batched",
    "cache_programs",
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
    "methods",
    "models",
    "mpo",
    "mutual_information",
    "negativity",
    "objectives",
    "optimize",
    "plan",
    "plots",
    "product_state",
    "propagator",
    "protocols",
    "read_pulse",
    "reduced",
    "sample",
    "schmidt",
    "sharded",
    "sweep",
    "terms",
    "write_pulse",
]

moved.serve_old_paths()
signatures.shorten(map(globals().get, __all__))
