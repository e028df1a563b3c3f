"""H(λ), in which a term carries λ_p for every cut p that it crosses, and its evolution."""

import functools
from collections.abc import Callable, Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdyn.drives.drive import Drive, Piecewise, as_piecewise
from jaxdyn.drives.schedule import schedule_of
from jaxdyn.engine.propagators import rows_of
from jaxdyn.engine.scheme import Scheme
from jaxdyn.engine.series.stepper import Stepper
from jaxdyn.engine.stepping.jets import Jets
from jaxdyn.engine.stepping.substeps import Numbers, least_halvings, scaled
from jaxdyn.model.lattice import Cut, Lattice
from jaxdyn.model.lindbladian import Lindbladian, Model, with_local_jumps
from jaxdyn.model.terms import Terms
from jaxdyn.spaces import tables
from jaxdyn.states.matrices import DensityMatrix
from jaxdyn.states.measurable import check_pair
from jaxdyn.states.state import State
from jaxdyn.support.checks import integer, numbers, require_memory
from jaxdyn.support.unstable import jet

Regions = tuple[tuple[int, ...], ...]


def planar_cuts(lattice: Lattice, axis: int = 0) -> list[tuple[int, ...]]:
    """Every plane across one axis of a grid, as the sites before it.

    Args:
        lattice: A grid.
        axis: The axis that the planes cross.

    Returns:
        One tuple of sites for each plane.

    >>> planar_cuts(jd.Lattice((3, 2)))
    [(0, 1), (0, 1, 2, 3)]
    """
    integer(axis, "axis", 0, len(lattice.shape) - 1)
    place = np.indices(lattice.shape)[axis].ravel()
    return [tuple(np.flatnonzero(place < k).tolist()) for k in range(1, lattice.shape[axis])]


def checked_cuts(lattice: Lattice, cuts: Iterable[Cut]) -> Regions:
    """The sites before each cut. Each cut must lie beyond the one before."""
    if not isinstance(cuts, Iterable):
        raise TypeError(f"cuts must be a list, such as [2, 3, 4]; got {cuts!r}.")
    regions = tuple(lattice.sides(cut)[0] for cut in cuts)
    if not regions or any(not set(a) < set(b) for a, b in zip(regions, regions[1:], strict=False)):
        raise ValueError(f"cuts must list one or more cuts in increasing order, got {cuts}.")
    return regions


def crossings(parts: Sequence[Terms], regions: Regions, n_sites: int) -> np.ndarray:
    """For each term and each cut, whether the term crosses it. Bra and ket count as one site."""
    supports = [{x % n_sites for x in support} for part in parts for _, _, support in part.each()]
    flags = [[0 < len(s.intersection(region)) < len(s) for region in regions] for s in supports]
    return np.array(flags, bool).reshape(-1, len(regions))


def _factors(crossed: np.ndarray, lam: Array) -> Array:
    each = crossed * lam[None] + ~crossed
    return functools.reduce(jnp.multiply, (each[:, p] for p in range(crossed.shape[1])))


def _checked_point(lam: ArrayLike, count: int) -> Complex[Array, " cuts"]:
    point = numbers(lam, "λ").astype(complex)
    if point.shape != (count,):
        raise ValueError(
            f"λ needs one number for each of the {count} cuts, got shape {point.shape}."
        )
    return point


def generator(
    model: Model, cuts: Iterable[Cut], lam: ArrayLike, amplitudes: ArrayLike | None = None
) -> Complex[Array, "rows rows"]:
    """H(λ) as a dense matrix, with the controls at `amplitudes`, by default off.

    For a Lindbladian it is i times the superoperator, so that e^(−itH(λ)) is the evolution.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        cuts: As for `cut_count`.
        lam: λ, of shape (cuts,).
        amplitudes: Of shape (controls,).

    Returns:
        A matrix of shape (dim, dim) or, for a Lindbladian, (dim², dim²).

    >>> pair = jd.Lattice((2,))
    >>> model = jd.Hamiltonian(pair, jd.terms("ZZ", pair.bonds))
    >>> generator(model, [1], [0.5]).diagonal().real.tolist()
    [0.5, -0.5, -0.5, 0.5]
    """
    model = with_local_jumps(model)
    regions, (parts, layout) = checked_cuts(model.lattice, cuts), tables.vectorised(model)
    require_memory(48 * layout.dim**2, "H(λ) as a dense matrix", "Use fewer sites.")
    factors = _factors(
        crossings(parts, regions, model.lattice.size), _checked_point(lam, len(regions))
    )
    strengths, entries = tables.term_numbers(parts)
    weights = jnp.append(
        1, jnp.zeros(len(parts) - 1) if amplitudes is None else jnp.asarray(amplitudes)
    )
    if len(weights) != len(parts):
        raise ValueError(f"amplitudes needs one value for each of the {len(parts) - 1} controls.")
    products = (strengths * factors)[layout.strength_index] * entries[layout.entry_index]
    table = weights @ tables.scatter(layout, products)
    return tables.apply(layout, table, jnp.eye(layout.dim, dtype=complex)).T


class Evolution(eqx.Module):
    """Φ(λ): the propagator of H(λ) under a drive or, given a `state`, its action on that state.

    Call it with one λ for each cut; λ = 1 gives the true evolution. Density matrices come out with
    their columns stacked.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        drive: A drive, or a time with the controls off.
        cuts: As for `cut_count`.
        state: The state to act on, if any.

    >>> model = jd.models.mixed_field_ising(jd.Lattice((2,)))
    >>> Evolution(model, 0.1, [1])([1.0]).shape
    (4, 4)
    """

    model: Model
    drive: Piecewise
    drive_error: Float[Array, ""]
    start: Complex[Array, " rows"] | None
    regions: Regions = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        drive: Drive | ArrayLike,
        cuts: Iterable[Cut],
        state: State | DensityMatrix | None = None,
    ):
        model = with_local_jumps(model)
        self.model, self.regions, self.start = model, checked_cuts(model.lattice, cuts), None
        self.drive, self.drive_error = as_piecewise(drive, model.controls)
        size = 16 * rows_of(model) ** (2 if state is None else 1)
        cure = "Pass state=, or use fewer sites."
        require_memory(8 * size, f"An evolution on {model.lattice.size} sites", cure)
        if state is not None:
            check_pair(model, state)
            if not isinstance(state, State | DensityMatrix):
                raise TypeError("state must be a State or a DensityMatrix. Use to_dense().")
            if isinstance(state, DensityMatrix) and not isinstance(model, Lindbladian):
                raise TypeError(
                    "A DensityMatrix needs a Lindbladian, as in Lindbladian(model, None)."
                )
            self.start = state.vector if isinstance(state, State) else state.matrix.T.ravel()
            if isinstance(model, Lindbladian) and isinstance(state, State):
                self.start = jnp.kron(state.vector.conj(), state.vector)

    def __call__(self, lam: ArrayLike) -> Array:
        point = _checked_point(lam, len(self.regions))
        return self.series(point, 0 * point, 0)[0][0]

    @eqx.filter_jit
    def series(self, point: Array, direction: Array, order: int) -> tuple[Array, Float[Array, ""]]:
        """The coefficients of x^0, …, x^order in Φ(point + x · direction), and their rounding
        error for each unit by which the evolution can stretch a vector."""
        (parts, layout), schedule = tables.vectorised(self.model), schedule_of(self.drive)
        crossed = crossings(parts, self.regions, self.model.lattice.size)
        ar = Jets(order, int(crossed.sum(axis=1).max(initial=0)))
        stepper = Stepper(Scheme(ar, schedule.degree, hermitian=False), layout)
        strengths, entries = tables.term_numbers(parts)
        # Even at λ = 0 the steps must be short enough for the derivatives in λ.
        radius = lax.stop_gradient(jnp.maximum(jnp.abs(point) + jnp.abs(direction), 1))
        sizes = jnp.abs(lax.stop_gradient(strengths)) * _factors(crossed, radius)
        products = (
            sizes[layout.strength_index] * jnp.abs(lax.stop_gradient(entries))[layout.entry_index]
        )
        norms = tables.norm_bound(layout, tables.scatter(layout, products))
        halvings, poison = least_halvings(schedule, stepper.allows(schedule, norms))
        grid, plain = scaled(parts, norms, schedule, halvings)
        factors = line_jet(functools.partial(_factors, crossed), point, direction, order)
        series = Numbers(plain.strengths[None] * factors, *map(ar.lift, plain[1:]))
        start = jnp.eye(layout.dim) if self.start is None else self.start[None]
        result = stepper.run(
            grid, stepper.generator(series), ar.lift(start * poison), schedule.stops
        )[:, 0]
        coefficients = result.swapaxes(1, 2) if self.start is None else result[:, 0]
        return coefficients, stepper.error(grid)[-1]


def line_jet(
    function: Callable[[Array], Array], point: Array, direction: Array, order: int
) -> Array:
    """The coefficients of x^0, …, x^order in function(point + x · direction), in Taylor mode."""
    if order == 0:
        return function(point)[None]
    line = [direction] + [jnp.zeros_like(direction)] * (order - 1)
    value, rest = jet(function, (point,), (line,), factorial_scaled=False)
    return jnp.stack([value, *rest])
