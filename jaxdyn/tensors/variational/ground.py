"""A ground state as an MPS: its checks, the bonds through which it grows, and its error."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.spaces.signs import Numbers
from jaxdyn.support.bound import Bound
from jaxdyn.support.checks import is_traced, known, require_memory, runs_now
from jaxdyn.support.guards import handle_of, nan_unless, no_derivative
from jaxdyn.support.progress import announce
from jaxdyn.support.pytrees import replaced
from jaxdyn.tensors.frames import Frame, bonds_of, right_form
from jaxdyn.tensors.generators.generator import Cores, adjoint_cores, are_equal, unit_cores
from jaxdyn.tensors.guide import Guide
from jaxdyn.tensors.mps import MPS, from_frame
from jaxdyn.tensors.variational.charges import Charge
from jaxdyn.tensors.variational.dmrg import (
    Search,
    Task,
    gap_of,
    random_start,
    searched,
)
from jaxdyn.tensors.variational.stationary import Stationary

# The search goes through bonds that grow by this factor, since small ones are cheap.
_LEAST_BOND, _GROWTH = 12, 2.5
# The share that the first sweep mixes in: from a random chain, and from a smaller bond.
_FROM_RANDOM, _FROM_SMALLER = 0.3, 3e-4


def lowest_chain(model: Hamiltonian, bond: int, sector: int | Numbers | None) -> MPS:
    """The lowest state of the drift that DMRG finds at this bond, in a sector if one is given."""
    lattice, dims = model.lattice, model.lattice.dims
    bond, charge = max(bonds_of(dims, bond)), Charge.of(lattice, sector)
    cores, rate = lax.stop_gradient(unit_cores(model.drift, dims))
    channels, d = cores.shape[1:3]
    size = 16 * len(dims) * bond**2 * (8 * d + 3 * channels) + 64 * d * (channels * bond) ** 2
    require_memory(size, f"A ground state of bond {bond}", "Lower bond=.")
    is_hermitian, conserves = _checks(
        cores, np.tensordot(np.sqrt([2, 3])[: len(charge.totals)], charge.counts, 1)
    )
    if (flag := known(conserves)) is not None and not flag and known(is_hermitian):
        raise ValueError(
            f"sector={sector} needs a model that conserves that charge, but some term changes it. "
            "Leave sector= out."
        )
    seconds = 10 * len(dims) * (3e-4 + bond**3 * (5e-10 * d**3 + 1e-9 * d * channels))
    seconds *= 3 if jnp.iscomplexobj(cores) else 1
    reports = runs_now(model) and announce("this ground state", seconds)
    task = Task(cores, jnp.asarray(charge.levels(dims)), jnp.asarray(charge.as_one(charge.totals)))
    bonds = [bond]
    while bonds[0] >= 2 * _LEAST_BOND:
        bonds.insert(0, max(round(bonds[0] / _GROWTH), _LEAST_BOND))
    state = random_start(task, jnp.asarray(charge.first_labels(bonds[0], np.random.default_rng(0))))
    for own in bonds:
        is_first = own == bonds[0]
        mixing = _FROM_RANDOM if is_first else _FROM_SMALLER
        found = searched(state.padded(own), task, mixing, is_first, reports=reports)
        state = found.state
    moving = [x for x in jax.tree.leaves(model.drift) if is_traced(x)]
    result = _as_state(lattice, found, task, rate, is_hermitian & conserves, handle_of(moving))
    if (error := known(result.error)) is not None and not np.isfinite(error):
        raise ValueError(
            "No ground state was found. Either a number in the model is not finite, or its terms "
            "are not Hermitian."
        )
    return result


@jax.jit
def _checks(cores: Cores, angles: Array) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether H is Hermitian, and whether these phases of the levels leave it as it is."""
    phases = jnp.exp(1j * (angles[:, None, :, None, None] - angles[:, None, None, :, None]))
    return are_equal(cores, adjoint_cores(cores)), are_equal(cores, cores * phases)


@jax.jit(static_argnums=0)
def _as_state(
    lattice: Lattice, found: Search, task: Task, rate: Array, is_sound: Array, handle: Array
) -> MPS:
    sound = nan_unless(is_sound)
    left = found.state.chain.astype(complex) * sound
    # This is the sin θ theorem of Davis and Kahan (SIAM J. Numer. Anal. 7, 1 (1970)).
    gap = jnp.maximum(gap_of(found.state, task), 1e-100)
    error = jnp.minimum(jnp.sqrt(2 * found.variance) / gap + 1e-14, 2) * sound
    frame = Frame(left, right_form(left)[0], jnp.zeros_like(left))
    guide = Guide(frame, (1 + 1j) * no_derivative(handle, True), jnp.zeros((), bool))
    state = from_frame(lattice, frame, guide, Bound(error, "2-norm", is_estimate=True))
    variance = rate**2 * found.variance * sound + guide.doubt.real
    return replaced(state, _stationary=Stationary(variance, task.cores, handle))
