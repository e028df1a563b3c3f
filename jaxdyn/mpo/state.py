"""Matrix product states. Evolved or traced ones are measured in JAX, and others on the host."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdyn._checks import integer, is_traced, numbers, require_memory
from jaxdyn._printing import counted, largest, stack_of
from jaxdyn.dynamics.expectation import checked_observable, expectation_by_kind
from jaxdyn.dynamics.operator.tables import dense
from jaxdyn.model.lattice import Lattice, per_site, sublattice
from jaxdyn.model.stacks import Stackable, unchecked
from jaxdyn.model.states import State, factors_of
from jaxdyn.model.terms import Terms
from jaxdyn.mpo import trains
from jaxdyn.mps import frames, measures
from jaxdyn.mps.guide import Guide, with_changes_of, with_slopes_of
from jaxdyn.spectra.schmidt import check_not_zero, spectrum_by_kind, spectrum_of
from jaxdyn.spectra.spectrum import Spectrum, of_an_operator


def root_of_size(dims: Iterable[int], power: int = 1) -> float:
    """The square root of that power of the product of `dims`, held at 1e300."""
    return math.exp(min(power * math.fsum(map(math.log, dims)) / 2, 690))


def check_chain(lattice: Lattice, tensors: Iterable[ArrayLike], legs: int) -> tuple[Array, ...]:
    """`tensors` as complex arrays whose legs fit together along `lattice`."""
    chain = tuple(numbers(x, "A tensor").astype(complex) for x in tensors)
    shapes = [x.shape for x in chain]
    fits = [s[1:-1] for s in shapes] in (
        [(d**k,) * (legs - 2) for d in lattice.dims] for k in (1, 2)
    )
    if not fits or [s[0] for s in shapes] + [1] != [1] + [s[-1] for s in shapes]:
        raise ValueError(
            f"Give {lattice.size} tensors of {legs} legs, with the bonds first and last, matching "
            f"their neighbours and of size 1 at the ends. Got shapes {shapes[:4]}…"
        )
    return chain


class MPS(Stackable):
    """A state of a chain, with one tensor of legs (left, site, right) for each site.

    For a density matrix a site's index is ket + local_dim · bra. Those from
    `evolve(..., times=...)` are stacked; `states[i]` picks one.

    Args:
        lattice: An open chain.
        tensors: One array of shape (left, site, right) for each site.
        error: How well it is known.

    Attributes:
        error: A bound on the distance from the exact state: the 2-norm, or the trace norm.

    >>> MPS(jd.Lattice((3,)), [np.ones((1, 2, 1))] * 3)
    MPS(3 sites, bond 1, error 0)
    """

    lattice: Lattice
    tensors: tuple[Complex[Array, "left site right"], ...]
    error: Float[Array, "*times"]
    # What `evolve` made, in the form that carries its derivatives.
    _frame: frames.Frame | None = None
    _guide: Guide | None = None

    def __init__(self, lattice: Lattice, tensors: Iterable[ArrayLike], error: ArrayLike = 0.0):
        self.lattice, self.tensors = lattice, check_chain(lattice, tensors, 3)
        self.error, self._frame, self._guide = jnp.asarray(error, float), None, None

    def __repr__(self) -> str:
        sites = stack_of(self.error) + counted(self.lattice.size, "site")
        return f"MPS({sites}, bond {max((1, *self.bond_dims))}, error {largest(self.error)})"

    @property
    def bond_dims(self) -> tuple[int, ...]:
        """The size of each inner bond."""
        return tuple(x.shape[-1] for x in self.tensors[:-1])

    def overlap(self, other: "MPS | State") -> Complex[Array, "*times"]:
        """<self|other>, for a pure MPS or a product state. It is differentiable in both.

        >>> plus, zero = (jd.product_state(jd.Lattice((4,)), label) for label in "+0")
        >>> print(f"{MPS.of(plus).overlap(zero).real:.2f}")
        0.25
        """
        if self.error.ndim:
            return jax.vmap(lambda one: one.overlap(other))(self)
        ket = as_chain(other)
        if other.lattice.dims != self.lattice.dims:
            raise ValueError("The two states have different sites. Build both on one lattice.")
        return measures.overlap(as_chain(self), ket) + _doubt(self) + _doubt(other)

    @staticmethod
    def of(state: State) -> "MPS":
        """A product state as an MPS."""
        if not isinstance(state, State) or (factors := factors_of(state)) is None:
            raise TypeError(
                "An MPO acts on a product_state or an MPS. For any other, use to_dense()."
            )
        return MPS(
            state.lattice,
            (
                x[None, :d, None]
                for x, d in zip(np.asarray(factors), state.lattice.dims, strict=True)
            ),
            state.error,
        )

    @property
    def is_mixed(self) -> bool:
        """Whether it is a density matrix."""
        return self.tensors[0].shape[-2] != per_site(self.lattice.local_dim, 1)[0]

    @property
    def size(self) -> float:
        """The norm of a pure state, or the trace of a mixed one."""
        if self.is_mixed:
            return abs(_environments(self)[0][-1].item()) + float(self.error)
        return float(
            np.linalg.norm(trains.left_canonical([np.asarray(x) for x in self.tensors])[-1])
        )

    def as_density_matrix(self) -> "MPS":
        """|ψ><ψ|."""
        if self.is_mixed:
            return self
        tensors = (np.kron(x.conj(), x) for x in map(np.asarray, self.tensors))
        return MPS(self.lattice, tensors, self.error * (2 * self.size + self.error))

    def to_dense(self) -> Complex[Array, "dim *dim"]:
        """The vector, or the density matrix."""
        n, dims = self.lattice.size, self.lattice.dims
        require_memory(
            64
            * self.lattice.dim ** (1 + self.is_mixed)
            * max(self.bond_dims * (self._frame is not None) or [1]),
            f"A dense state of {n} sites",
            "Use expectation().",
        )
        if self.error.ndim:
            return jax.vmap(MPS.to_dense)(self)
        if self._frame is not None:
            chain = as_chain(self)
            legs = jnp.eye(1, chain.shape[1])
            for tensor, d in zip(chain[:-1], dims, strict=False):
                legs = (legs @ tensor[:, :d].reshape(len(tensor), -1)).reshape(-1, len(tensor))
            return (legs @ chain[-1, :, : dims[-1], 0]).ravel() + _doubt(self)
        legs = functools.reduce(lambda x, y: jnp.tensordot(x, y, 1), self.tensors)
        if not self.is_mixed:
            return legs.ravel()
        return (
            legs.reshape(np.repeat(dims, 2).tolist())
            .transpose([*range(1, 2 * n, 2), *range(0, 2 * n, 2)])
            .reshape(self.lattice.dim, -1)
        )


def from_frame(lattice: Lattice, frame: frames.Frame, guide: Guide, error: Array) -> MPS:
    """An MPS that the library computed, and so needs no checks."""
    tensors = tuple(x + guide.doubt for x in measures.tensors_of(frame, lattice.dims))
    return unchecked(MPS, lattice=lattice, tensors=tensors, error=error, _frame=frame, _guide=guide)


def _doubt(state: MPS | State) -> Array | float:
    """Zero, whose derivative is NaN if that of the state had no room."""
    return state._guide.doubt if isinstance(state, MPS) and state._guide else 0.0


def as_chain(state: MPS | State) -> Complex[Array, "sites bond d bond"]:
    """A pure MPS or a product state as tensors of one shape, with all its derivatives."""
    if isinstance(state, State) and (factors := factors_of(state)) is not None:
        return factors[:, None, :, None]
    if not isinstance(state, MPS) or state.is_mixed or state.error.ndim:
        raise TypeError("This needs a product_state, or one MPS of a pure state.")
    if state._frame is not None and state._guide is not None:
        return with_changes_of(state._frame.left, state._guide.frame)
    if state._frame is not None:
        return state._frame.carrier
    return frames.stacked(state.tensors, max((1, *state.bond_dims)), max(state.lattice.dims))


def _in_jax(state: MPS, *others: Any) -> bool:
    return state._frame is not None or (is_traced((state, others)) and not state.is_mixed)


def _transfer(state: MPS, site: int, left: np.ndarray, op: np.ndarray) -> np.ndarray:
    """Carry (bond, ket, bra) over a site, through a tensor with legs (left, out, in, right)."""
    x = np.asarray(state.tensors[site])
    if state.is_mixed:
        return np.einsum(
            "wab,woiv,aoic->vcb", left, op, x.reshape(len(x), *op.shape[1:3], -1), optimize=True
        )
    return np.einsum("wab,aic,woiv,bod->vcd", left, x, op, x.conj(), optimize=("greedy", 2**40))


def _environments(state: MPS) -> list[list[np.ndarray]]:
    mirror, sides = sublattice(state.lattice, state.lattice.sites[::-1]), []
    for chain in (state, MPS(mirror, trains.mirrored([np.asarray(x) for x in state.tensors]))):
        sides.append([np.ones((1, 1, 1))])
        for site, d in enumerate(chain.lattice.dims):
            sides[-1].append(_transfer(chain, site, sides[-1][-1], np.eye(d)[None, :, :, None]))
    return [sides[0], sides[1][::-1]]


@expectation_by_kind.register(MPS)
def _(state: MPS, observable: Terms) -> Complex[Array, ""]:
    if state.error.ndim:
        return jax.vmap(lambda one: expectation_by_kind(one, observable))(state)
    if _in_jax(state, observable):
        observable = checked_observable(observable, state.lattice)
        return measures.mean(as_chain(state), observable) + _doubt(state)
    (lefts, rights), dims, total = _environments(state), state.lattice.dims, 0j
    for group, index, support in checked_observable(observable, state.lattice).each():
        sites = sorted(support)
        d = [dims[site] for site in sites]
        matrix = dense(Terms((group.placed([index], [support]),)).within(sites), len(sites), d)
        cores = dict(zip(sites, trains.as_operator(trains.from_dense(matrix, d)), strict=True))
        left = lefts[sites[0]]
        for site in range(sites[0], sites[-1] + 1):
            passing = np.einsum("wv,oi->woiv", np.eye(len(left)), np.eye(dims[site]))
            left = _transfer(state, site, left, cores.get(site, passing))
        total += np.sum(left * rights[sites[-1] + 1])
    return jnp.asarray(total)


def _count_at(dims: Sequence[int], cut: int) -> int:
    """The number of Schmidt values after the first `cut` sites, which is checked."""
    integer(cut, "On a chain of tensors cut is a count of leading sites, and", 1, len(dims) - 1)
    return min(math.prod(dims[:cut]), math.prod(dims[cut:]))


def chain_spectrum(
    train: Sequence[np.ndarray], cut: int, error: float, normalise: bool, cure: str
) -> Spectrum:
    """The spectrum of a train that is known to within `error`, after its first `cut` sites."""
    size = _count_at([x.shape[1] for x in train], cut)
    values = trains.schmidt_values(train, cut)
    norm = np.linalg.norm(values)
    floor = error + 4 * len(train) * trains.ROUNDING * norm
    if normalise:
        check_not_zero(norm > 0)
        values, floor = values / norm, 2 * floor / norm
    # The exact spectrum has more values, beneath the floor. The first of them are listed as zeros.
    values = np.pad(values, (0, max(min(size, 2**16) - len(values), 0)))
    return Spectrum(values, floor, _log_size=math.log(size), _cure=cure)


def _spectrum_in_jax(state: MPS, cut: int) -> Spectrum:
    dims, frame, error = state.lattice.dims, state._frame, state.error
    size = _count_at(dims, cut)
    if frame is None:
        chain = measures.once_only(as_chain(state))
        frame, lost = frames.framed(chain, dims, chain.shape[1])
        error += lost
    found = spectrum_of(measures.bond_matrices(frame)[cut], error)
    count = frames.bonds_of(dims, frame.left.shape[1])[cut]
    cure = "That is the MPS's .error. Raise bond=, or lower tolerance=."
    values = found.values[:count]
    if state._guide is not None:
        nearby = spectrum_of(measures.bond_matrices(state._guide.frame)[cut], error)
        values = with_slopes_of(values, nearby.values[:count]) + jnp.real(_doubt(state))
    return Spectrum(values, found.floor, _log_size=math.log(size), _cure=cure)


@spectrum_by_kind.register(MPS)
def _(state: MPS, cut: int) -> Spectrum:
    if state.error.ndim:
        return jax.vmap(lambda one: spectrum_by_kind(one, cut))(state)
    if _in_jax(state):
        return _spectrum_in_jax(state, cut)
    cure = (
        'That is the MPS\'s .error. Build the MPO with a smaller error=, and with norm="operator": '
        "an error in the Frobenius norm says little about any one state."
    )
    train = [np.asarray(x) for x in state.tensors]
    found = chain_spectrum(train, cut, float(state.error), state.is_mixed, cure)
    return of_an_operator(found) if state.is_mixed else found
