"""Quadratic fermion chains, as the evolution of their correlation matrix.

A chain is given as a spin model that the Jordan–Wigner map makes quadratic. With Majorana
operators γ_{2j} = Z…Z X_j and γ_{2j+1} = Z…Z Y_j it has dγ/dt = A(t) γ, so Γ_ab = <i γ_a γ_b>
evolves like a state of two particles under iA. That state goes through `evolve`, and so has its
drives, its derivatives and its precision.
"""

import collections
import itertools
import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxdyn.model.groups import TermGroup
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.terms import Terms
from jaxdyn.spectra.matrices import extended_spectrum_of, spectrum_of
from jaxdyn.spectra.modes import FermionSpectrum, spectrum_of_modes
from jaxdyn.states.product import factors_of
from jaxdyn.states.state import State
from jaxdyn.states.storage import InLimbs
from jaxdyn.support.checks import known

_PAULIS: dict[str, dict[str, complex]] = {
    "+": {"X": 0.5, "Y": 0.5j},
    "-": {"X": 0.5, "Y": -0.5j},
    "0": {"I": 0.5, "Z": 0.5},
    "1": {"I": 0.5, "Z": -0.5},
}
# The Pauli matrices that play X, Y and Z when the state lies along each axis.
_FRAMES = ("YZX", "ZXY", "XYZ")


def orientation(state: object) -> tuple[str, np.ndarray]:
    """The frame in which every site is empty or full, and <Z> of each site in it."""
    factors = known(factors_of(state))
    if factors is not None and factors.shape[1] == 2:
        cross = 2 * factors[:, 0].conj() * factors[:, 1]
        bloch = np.stack([cross.real, cross.imag, np.abs(factors) ** 2 @ [1, -1]])
        axis = np.abs(bloch[:, 0]).argmax()
        if np.abs(np.delete(bloch, axis, 0)).max() < 1e-15:
            return _FRAMES[axis], np.sign(bloch[axis])
    raise ValueError(
        'Free fermions start from a fixed product_state of qubits along one axis: labels "0" and '
        '"1" for terms such as XX and Z, or "+" and "-" for terms such as ZZ and X.'
    )


def _bilinears(
    group: TermGroup, support: tuple[int, ...], frame: str
) -> Iterator[tuple[int, int, complex]]:
    """One term, as a sum of c · i γ_a γ_b and a constant."""
    rename = dict(zip(frame + "I", "XYZI", strict=True))
    for choice in itertools.product(
        *(_PAULIS.get(x, {x: 1}).items() for x in group.letters or "?")
    ):
        legs = sorted(
            (site, rename.get(x, x))
            for site, (x, _) in zip(support, choice, strict=False)
            if x != "I"
        )
        word, weight = "".join(x for _, x in legs), math.prod(c for _, c in choice)
        if word == "Z":
            yield 2 * legs[0][0], 2 * legs[0][0] + 1, -weight
        elif word:
            first, last = legs[0][0], legs[-1][0]
            if not (
                word[0] in "XY"
                and word[-1] in "XY"
                and word[1:-1] == "Z" * (last - first - 1)
                and last > first
            ):
                raise ValueError(
                    f"The term {group.name} on {support} is not quadratic in fermions. With this "
                    f"state, use strings that are {frame[2]}, or that have {frame[0]} or "
                    f"{frame[1]} at each end and {frame[2]} on every site between."
                )
            yield (
                2 * first + (word[0] == "X"),
                2 * last + (word[-1] == "Y"),
                weight * (-1 if word[0] == "X" else 1),
            )


def diagonals(
    part: Terms, frame: str, sites: int
) -> tuple[list[int], Complex[Array, "layers shifts 2*sites"]]:
    """The cyclic diagonals of iA, in layers that add up to it, so that no sum is rounded here."""
    size, strengths, found = 2 * sites, [jnp.zeros(0)], []
    for group in part.groups:
        offset = sum(map(len, strengths))
        strengths.append(group.strength)
        for i, support in enumerate(group.supports):
            for a, b, weight in _bilinears(group, support, frame):
                found += [
                    ((b - a) % size, a, offset + i, 2 * weight),
                    ((a - b) % size, b, offset + i, -2 * weight),
                ]
    if not found:
        return [0], jnp.zeros((1, 1, size), complex)
    shift, row, term, weights = map(np.array, zip(*found, strict=True))
    shifts, place = np.unique(shift, return_inverse=True)
    counters: dict[tuple[int, ...], Iterator[int]] = collections.defaultdict(itertools.count)
    layer = np.array([next(counters[entry[:2]]) for entry in found])
    with jax.ensure_compile_time_eval():
        empty = jnp.zeros((layer.max() + 1, len(shifts), size))
        values = (jnp.concatenate(strengths)[term] * weights).real
        return shifts.tolist(), 1j * empty.at[layer, place, row].set(values)


def is_quadratic(model: Hamiltonian, start: object) -> bool:
    """Whether these are a model and a start of free fermions."""
    try:
        frame, _ = orientation(start)
        for group, _, support in (term for part in model.parts for term in part.each()):
            list(_bilinears(group, support, frame))
    except ValueError:
        return False
    return True


def correlation_problem(
    model: Hamiltonian, frame: str, spins: np.ndarray, sites: range
) -> tuple[Hamiltonian, State]:
    """The model and the state whose amplitudes are Γ, for the terms within `sites`."""
    size, parts = 2 * len(sites), []
    for part in model.parts:
        shifts, layers = diagonals(part.within(sites), frame, len(sites))
        rest = (jnp.asarray(np.ones(2)), ((0,), (1,)), tuple((s,) for s in shifts), size, None)
        parts.append(Terms(tuple(TermGroup(entries, *rest) for entries in layers)))
    pair = Lattice((2,), size)
    start = np.kron(np.diag(spins[sites]), [[0, -1], [1, 0]])
    return Hamiltonian(pair, parts[0], parts[1:]), State(pair, start.ravel())


@eqx.filter_jit
def spectrum_of_correlations(
    state: State, leak: Float[Array, ""], split: int, n_modes: int, count: int
) -> FermionSpectrum:
    """The spectrum between the first `split` Majoranas of Γ and the rest (Peschel, J. Phys. A 36,
    L205 (2003))."""
    size = state.lattice.dims[0]
    gamma = state.vector.reshape(size, size)
    # The block across the cut has singular values sin 2θ, each twice, and so sees θ itself where
    # the eigenvalues of one side would see θ². A block may be all noise, whatever its norm.
    if not isinstance(held := state._storage, InLimbs):
        across = spectrum_of(gamma[:split, split:], state.error, noise=jnp.inf)
    else:
        block = held.limbs.reshape(-1, 2, size, size)[..., :split, split:]
        across = extended_spectrum_of([block], state.error, held.digits, jnp.sqrt(size))
    inner = gamma[:split, :split] if 2 * split <= size else gamma[split:, split:]
    inside = spectrum_of(inner, state.error, noise=jnp.inf)
    return spectrum_of_modes(across, inside, leak, n_modes, count)
