"""Pure states."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Shaped

from jaxdyn._checks import is_traced, known, numbers, require_float64, require_memory, warn
from jaxdyn._machine import device
from jaxdyn._printing import brief, counted, largest, stack_of
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.parity import exchange_signs, exchanges_fermions, sign_of
from jaxdyn.model.sectors import Sector
from jaxdyn.model.stacks import Stackable, unchecked


class State(Stackable):
    """A pure state, from its amplitudes, with site 0 as the most significant index.

    The vector is taken as exact, and is not normalised. States from `evolve(..., times=...)` are
    stacked along a leading axis; `states[i]` picks one.

    Args:
        lattice: The sites.
        vector: The amplitudes, of shape (lattice.dim,).

    Attributes:
        error: A bound on the distance, in 2-norm, from the exact state.
        digits: The extended precision that the state carries, if any.
        error_is_estimate: Whether `error` rests on the estimated gap of a `ground_state`.

    >>> State(jd.Lattice((1,)), [0.6, 0.8])
    State([0.6, 0.8], 1 site, error 0)
    """

    lattice: Lattice
    error: Float[Array, "*times"]
    digits: int | None = eqx.field(static=True)
    _mesh: jax.sharding.Mesh | None = eqx.field(static=True)
    # A product state keeps its factors: expanding them would fix the precision. Zeros pad
    # those of the smaller sites.
    _factors: Complex[Array, "sites local_dim"] | None
    _vector: Complex[Array, "*times dim"] | None
    _limbs: Float[Array, "*times limbs 2 dim"] | None
    # With a sector, `_vector` has the amplitudes of that sector alone.
    _sector: Sector | None = eqx.field(static=True, default=None)
    error_is_estimate: bool = eqx.field(static=True, default=False)

    def __init__(self, lattice: Lattice, vector: ArrayLike):
        values = numbers(vector, "A state's vector")
        if values.shape != (lattice.dim,):
            size = lattice.dim if lattice.dim < 2**64 else "over 1e19"
            raise ValueError(
                f"A state on {lattice.size} sites of dimension {lattice.local_dim} is a flat "
                f"vector of {size} entries, got shape {values.shape}."
            )
        with jax.ensure_compile_time_eval():
            self._vector, self.error = values.astype(complex), jnp.zeros((), float)
        self.lattice, self.digits, self._factors, self._limbs = lattice, None, None, None
        self._mesh, self._sector, self.error_is_estimate = None, None, False

    @property
    def vector(self) -> Complex[Array, "*times dim"]:
        """The amplitudes, in complex128."""
        require_float64()
        what, size = f"A state of {self.lattice.size} sites", 16 * self.lattice.dim
        if self._sector is not None:
            cure = "schmidt(), expectation() and reduced() do without the whole vector."
            require_memory(2 * size * self.error.size, what, cure)
            return _to_vector(self._sector, self._vector)
        if self._vector is not None:
            return self._vector
        assert self._factors is not None
        require_memory(size // (1 if self._mesh is None else self._mesh.size), what, FEWER_SITES)
        return _expand(self._factors, self.lattice.dims)

    def __repr__(self) -> str:
        numbers = "product" if self._vector is None else brief(self._vector)
        if self._sector is not None:
            numbers = f"charge {self._sector.charge}, {counted(self._sector.dim, 'amplitude')}"
        error = f"{'estimated ' * self.error_is_estimate}error {largest(self.error)}"
        digits = f", {self.digits} digits" * bool(self.digits)
        sites = counted(self.lattice.size, "site")
        return f"State({numbers}, {stack_of(self.error)}{sites}{digits}, {error})"


_to_vector = jax.jit(Sector.to_vector, static_argnums=0)


def sector_of(state: State) -> Sector | None:
    """The sector in which `state` is stored, if it is stored in one."""
    return state._sector


def amplitudes_of(state: State, sector: Sector | None) -> Complex[Array, "*times dim"]:
    """The amplitudes of `state` that lie in a sector, or all of them."""
    if sector is None:
        return state.vector
    if state._vector is None:
        assert state._factors is not None
        return sector.from_factors(state._factors)
    if state._sector is None:
        return sector.from_vector(state._vector)
    if state._sector == sector:
        return state._vector
    return jnp.zeros((*state.error.shape, sector.dim), complex)


def weighted_by(state: State, weights: Shaped[Array, " dim"]) -> State:
    """`state` with each stored amplitude times 0, 1 or −1, which is exact in limbs too."""
    vector = amplitudes_of(state, state._sector) * weights
    limbs = None if state._limbs is None else state._limbs * weights
    return unchecked(State, **vars(state) | {"_vector": vector, "_limbs": limbs, "_factors": None})


def on_lattice(state: State, lattice: Lattice) -> State:
    """`state` on a lattice of the same sites, which knows more about their kinds."""
    return unchecked(State, **vars(state) | {"lattice": lattice})


def in_front(state: State, sites: Sequence[int]) -> State:
    """`state` with the signs that fermions get when these sites come first. No leg is moved."""
    if not exchanges_fermions(state.lattice, sites):
        return state
    if state._factors is not None and charge_of(state) is not None:
        # A basis state only gets an overall sign, and stays a product.
        levels = np.nonzero(np.asarray(state._factors))[1]
        factors = state._factors * np.array(
            [[sign_of(levels, state.lattice, sites)]] + [[1]] * (len(levels) - 1)
        )
        return unchecked(State, **vars(state) | {"_factors": factors})
    return weighted_by(state, exchange_signs(state.lattice, sites, state._sector))


def _charges(dims: tuple[int, ...], xp: Any) -> Any:
    """The charge of every basis state."""
    halves = (dims[: len(dims) // 2], dims[len(dims) // 2 :])
    a, b = (np.indices(half, np.int16).sum(axis=0, dtype=np.int16).ravel() for half in halves)
    return (xp.asarray(a)[:, None] + xp.asarray(b)).ravel()


def charge_of(state: State) -> int | None:
    """The charge of a single state, if it is known to have just one."""
    if state._sector is not None:
        return state._sector.charge
    if is_traced((state._factors, state._vector)):
        return None
    if state._vector is None:
        levels = np.nonzero(np.asarray(state._factors))[1]
        return int(levels.sum()) if len(levels) == state.lattice.size else None
    charges = _charges(state.lattice.dims, np)[np.asarray(state._vector) != 0]
    return int(charges[0]) if len(charges) and not np.ptp(charges) else None


def in_its_sector(state: State) -> State:
    """A known vector, without what lies outside the sector of its largest amplitude."""
    dims, vector = state.lattice.dims, np.asarray(state.vector)
    sector = Sector(dims, int(sum(np.unravel_index(np.abs(vector).argmax(), dims))))
    with jax.ensure_compile_time_eval():
        error, kept = state.error + norm_outside(state, sector), amplitudes_of(state, sector)
    return assemble_state(
        state.lattice, error, vector=kept, sector=sector, estimate=state.error_is_estimate
    )


def norm_outside(state: State, sector: Sector) -> Float[Array, ""]:
    """The norm of the part of a single state that has other charges."""
    factors, vector = jax.lax.stop_gradient((state._factors, state._vector))
    if vector is None:
        assert factors is not None
        weights = functools.reduce(jnp.convolve, list(jnp.abs(factors) ** 2))
        return jnp.sqrt(weights.at[sector.charge].set(0).sum())
    if state._sector is not None:
        return jnp.zeros(()) if state._sector == sector else jnp.linalg.norm(vector)
    return jnp.linalg.norm(jnp.where(_charges(sector.dims, jnp) == sector.charge, 0, vector))


def factors_of(state: State) -> Complex[Array, "sites local_dim"] | None:
    """The vector of each site, padded with zeros, if `state` was made as a product."""
    return state._factors


def limbs_of(state: State) -> Float[Array, "*times limbs 2 dim"] | None:
    """The amplitudes in fixed point, if `state` has extended precision."""
    return state._limbs


def mesh_of(state: State) -> jax.sharding.Mesh | None:
    """The devices over which `state` is split, if it is."""
    return state._mesh


def warn_if_sharded(state: object, what: str) -> None:
    """Say that `what` leaves a sharded state on one device."""
    if isinstance(state, State) and state._mesh is not None:
        warn(
            f"sharded() has no effect on {what}, which runs on one device. Leave it out, and "
            "spread a batch over the devices with batched()."
        )


def device_mesh() -> jax.sharding.Mesh:
    """Every device of every process, of the kind that is the default, along one axis."""
    return jax.sharding.Mesh(np.array(jax.devices(device().platform)), ("devices",))


def sharded(state: State) -> State:
    """`state`, marked so that `evolve` under a pulse splits its amplitudes over all devices.

    Args:
        state: A pure state in double precision.

    Returns:
        The same `State`, marked.

    >>> sharded(product_state(jd.Lattice((8,)), "0"))
    State(product, 8 sites, error 0)
    """
    mesh = device_mesh()
    if not isinstance(state, State) or state.digits is not None:
        raise TypeError("Only a State in double precision can be sharded.")
    if state.lattice.dim % mesh.size:
        raise ValueError(
            f"The amplitudes do not divide among {mesh.size} devices. Use a number that does."
        )
    parts: Any = {"vector": state.vector} if state._factors is None else {"factors": state._factors}
    return assemble_state(
        state.lattice, state.error, mesh=mesh, estimate=state.error_is_estimate, **parts
    )


def spread(x: Array, mesh: jax.sharding.Mesh | None) -> Array:
    """`x` with its last axis split over `mesh`, if there is one."""
    if mesh is None:
        return x
    axes = jax.sharding.PartitionSpec(*[None] * (x.ndim - 1), *mesh.axis_names)
    return jax.lax.with_sharding_constraint(x, jax.sharding.NamedSharding(mesh, axes))


FEWER_SITES = "Use fewer sites or, for a long chain, jaxdyn.lightcone or evolve(..., bond=)."


def assemble_state(
    lattice: Lattice,
    error: Array,
    *,
    vector: Array | None = None,
    factors: Array | None = None,
    limbs: Array | None = None,
    digits: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    sector: Sector | None = None,
    estimate: bool = False,
) -> State:
    """A State from parts that the library computed, and so need no checks."""
    parts = dict(_vector=vector, _factors=factors, _limbs=limbs, _mesh=mesh, _sector=sector)
    public = dict(lattice=lattice, error=error, digits=digits, error_is_estimate=estimate)
    return unchecked(State, **public, **parts)


@functools.partial(jax.jit, static_argnums=1)
def _expand(
    factors: Complex[Array, "*batch sites d"], dims: tuple[int, ...]
) -> Complex[Array, "*batch dim"]:
    def kron(a: Array, b: Array) -> Array:
        return (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], -1)

    sites = [factors[..., site, :d] for site, d in enumerate(dims)]
    halves = (sites[: len(sites) // 2], sites[len(sites) // 2 :])
    return functools.reduce(kron, [functools.reduce(kron, half) for half in halves if half])


def product_state(lattice: Lattice, spec: str | Sequence[Any] | ArrayLike) -> State:
    """A product state, with each site normalised.

    `spec` is one label for all sites, a string with a label for each site, or a level or a vector
    for each site. A digit labels a basis state, and `+` and `-` are (|0> ± |1>)/√2.

    Args:
        lattice: The sites.
        spec: Labels; whole numbers, such as occupations, of shape (sites,); or an array of shape
            (sites, local_dim).

    Returns:
        A `State` that keeps its factors, and so can be of any size.

    >>> product_state(Lattice((2,)), "01").vector.real.tolist()
    [0.0, 1.0, 0.0, 0.0]
    """
    n, dims, d = lattice.size, lattice.dims, max(lattice.dims)
    if isinstance(spec, str):
        if len(spec) not in (1, n):
            raise ValueError(
                f'"{spec}" has {len(spec)} labels. Give one, or one for each of {n} sites.'
            )
        pairs = zip(spec * (n // len(spec)), dims, strict=True)
        spec = np.stack([_labelled(label, own, d) for label, own in pairs])
    elif _are_levels(spec):
        spec = np.eye(d)[_checked_levels(np.asarray(spec), dims)]
    elif min(dims) < d:
        vectors = [numbers(x, "A product state") for x in spec] if np.iterable(spec) else []
        if [x.shape for x in vectors] != [(own,) for own in dims]:
            raise ValueError(
                f"A product state needs one vector for each site, of lengths {dims}; got shapes "
                f"{[x.shape for x in vectors]}."
            )
        with jax.ensure_compile_time_eval():
            spec = jnp.stack([jnp.pad(x, (0, d - len(x))) for x in vectors])
    factors = numbers(spec, "A product state")
    if factors.shape != (n, d):
        raise ValueError(
            f"A product state needs one vector for each site, shape {(n, d)}; got {factors.shape}."
        )
    with jax.ensure_compile_time_eval():
        norms = jnp.linalg.norm(factors, axis=1, keepdims=True)
        if (value := known(norms)) is not None and not value.all():
            raise ValueError(f"The vector of site {value.argmin()} is zero. Give a nonzero one.")
        return assemble_state(
            lattice, jnp.zeros((), float), factors=factors.astype(complex) / norms
        )


def _are_levels(spec: Any) -> bool:
    if isinstance(spec, np.ndarray | jax.Array):
        return spec.ndim == 1 and spec.dtype.kind in "iu" and not is_traced(spec)
    return isinstance(spec, Sequence) and all(isinstance(x, int | np.integer) for x in spec)


def _checked_levels(levels: np.ndarray, dims: tuple[int, ...]) -> np.ndarray:
    if len(levels) != len(dims):
        raise ValueError(f"Give a level for each of {len(dims)} sites; got {len(levels)}.")
    for site in np.flatnonzero((levels < 0) | (levels >= dims)):
        raise ValueError(
            f"Site {site} has the levels 0 to {dims[site] - 1}; got {levels[site]}. Choose one of "
            "them, or raise local_dim."
        )
    return levels


@functools.cache
def _labelled(label: str, local_dim: int, length: int) -> np.ndarray:
    basis = np.eye(min(local_dim, 10), length)
    vectors = {str(i): row for i, row in enumerate(basis)}
    vectors |= {"+": basis[0] + basis[1], "-": basis[0] - basis[1]}
    if label not in vectors:
        raise ValueError(f'Unknown state label "{label}". Use one of {" ".join(vectors)}.')
    return vectors[label]
