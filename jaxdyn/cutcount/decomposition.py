"""The cut-count decomposition of a propagator, with its error bound."""

import math
from collections.abc import Callable, Iterable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxdyn.cutcount.branches import MAX_ORDER, Branches, branch_counts, phase_branches
from jaxdyn.cutcount.buffered import ProductSum, truncated
from jaxdyn.cutcount.generating_function import Evolution, Regions, crossings
from jaxdyn.cutcount.series import native_parts
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.schedule import schedule_of
from jaxdyn.engine.advance import explain_failure
from jaxdyn.engine.propagators import rows_of
from jaxdyn.model.groups import TermGroup
from jaxdyn.model.lattice import Cut, Lattice
from jaxdyn.model.lindbladian import Lindbladian, Model
from jaxdyn.model.terms import Terms
from jaxdyn.precision.linalg import safe_svdvals
from jaxdyn.states.matrices import DensityMatrix
from jaxdyn.states.state import State
from jaxdyn.support.checks import known, positive, require_memory
from jaxdyn.support.guards import derivative_order

# Branches times orders times entries. A CPU does some 1e7 of them a second, for each unit of time.
MAX_WORK = 1e12


class Decomposition(eqx.Module):
    """A propagator as a sum of parts, each with few terms across its native cut.

    Attributes:
        parts: The sum of the branches at each cut: matrices or, for a given state, vectors.
        error_bound: A bound on the distance of their sum from the exact result: in the operator or
            the diamond norm or, for a state, in the 2-norm.
        cuts: The sites before each cut.

    >>> model = jd.models.mixed_field_ising(jd.Lattice((2,)))
    >>> cut_count(model, 0.1, cuts=[1], order=0).matrix.shape
    (4, 4)
    """

    lattice: Lattice
    parts: Complex[Array, "cuts rows *rows"]
    error_bound: Float[Array, ""]
    cuts: Regions = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @property
    def matrix(self) -> Complex[Array, "rows rows"]:
        """The reconstructed unitary or channel."""
        if self.parts.ndim != 3:
            raise TypeError(
                "This decomposition acted on a state. Use .vector, or leave state= out."
            )
        return self.parts.sum(axis=0)

    @property
    def vector(self) -> Complex[Array, " rows"]:
        """The reconstructed state; a density matrix has its columns stacked."""
        if self.parts.ndim != 2:
            raise TypeError("This decomposition is of an operator. Use .matrix, or pass state=.")
        return self.parts.sum(axis=0)

    @property
    def branches(self) -> tuple[Branches, ...]:
        """The phases and coefficients at each native cut."""
        return phase_branches(len(self.cuts), self.order)

    @property
    def branch_counts(self) -> tuple[int, ...]:
        """The number of branches at each native cut."""
        return branch_counts(len(self.cuts), self.order)

    def buffered(self, eps: float) -> ProductSum:
        """`.matrix` as product terms over the cuts, to within `eps`.

        The sum is within `eps + error_bound` of the exact propagator.
        """
        return truncated(self.lattice, self.parts.reshape(-1, *self.matrix.shape), self.cuts, eps)

    def buffered_rank(self, eps: float) -> int:
        """The number of terms in `buffered(eps)`: an upper bound on the buffered Schmidt rank."""
        return self.buffered(eps).rank


def _term_norms(part: Terms) -> Array:
    def norm(group: TermGroup) -> Array:
        g = lax.stop_gradient(group)
        values = jnp.abs(g.entries) if len(g.shifts) == 1 else safe_svdvals(g.matrix)
        return values.max() * jnp.abs(g.strength)

    return jnp.concatenate([jnp.zeros(0), *map(norm, part.groups)])


@eqx.filter_jit
def _actions(phi: Evolution, unit_drive: bool = False) -> Float[Array, " cuts"]:
    """For r = 1, 2, …, a bound on ∫‖V‖dt of the terms that cross exactly r cuts.

    With `unit_drive`, each part is on for unit time at unit amplitude.
    """
    model, schedule = phi.model, lax.stop_gradient(schedule_of(phi.drive))
    times = jnp.einsum("j,jnc->c", schedule.widths, jnp.abs(schedule.coefficients))
    times = jnp.ones_like(times) if unit_drive else times
    parts = model._closed.parts
    sizes = [time * _term_norms(part) for time, part in zip(times, parts, strict=True)]
    if isinstance(model, Lindbladian):
        sizes = [2 * x for x in (*sizes, times[0] * _term_norms(model.jumps) ** 2)]
        parts = (*parts, model.jumps)
    counts = crossings(parts, phi.regions, model.lattice.size).sum(axis=1)
    return jnp.zeros(len(phi.regions) + 1).at[counts].add(jnp.concatenate(sizes))[1:]


@eqx.filter_jit
def _tails(actions: Array) -> Float[Array, " orders"]:
    """For each order m, the sum of the coefficients of y^k, k > m, in exp(Σ_r actions[r] y^r)."""
    weights, last = actions * np.arange(1, len(actions) + 1), 4 * MAX_ORDER

    def term(recent: Array, k: Array) -> tuple[Array, Array]:
        newest = weights @ recent / k
        return jnp.append(newest, recent[:-1]), newest

    series = lax.scan(term, jnp.eye(1, len(actions))[0], jnp.arange(1, last + 1))[1]
    beyond = jnp.exp(actions @ 1.5 ** np.arange(1, len(actions) + 1) - last * math.log(1.5))
    tails = lax.cumsum(series, reverse=True) + beyond
    return jnp.minimum(tails, jnp.expm1(actions.sum()))[: MAX_ORDER + 1]


def _bound(phi: Evolution, order: int) -> Float[Array, ""]:
    actions, one = _actions(phi), jnp.ones(len(phi.regions), complex)
    lattice, is_open = phi.model.lattice, isinstance(phi.model, Lindbladian)
    weight = sum(np.abs(cut.coefficients).sum() for cut in phase_branches(len(one), order))
    # From the error of a column to that of the operator, and from there to the diamond norm.
    widening = (lattice.dim**2 if is_open else math.sqrt(lattice.dim)) if phi.start is None else 1
    rounding = _rounding(phi, one) * jnp.exp(actions.sum()) * weight * widening
    norm = 1 if phi.start is None else jnp.linalg.norm(lax.stop_gradient(phi.start))
    if is_open and phi.start is not None:
        norm = jnp.maximum(norm, jnp.abs(lax.stop_gradient(phi.start)[:: lattice.dim + 1].sum()))
    return lax.stop_gradient(norm * (_tails(actions)[order] + rounding + 2 * phi.drive_error))


@eqx.filter_jit
def _rounding(phi: Evolution, one: Array) -> Array:
    return lax.stop_gradient(phi).series(one, 0 * one, 0)[1]


def _order_for(phi: Evolution, error: float) -> int:
    tails = known(_tails(_actions(phi)))
    if tails is None:
        raise TypeError("Under jit or vmap the order cannot follow from error=. Give order=.")
    for order in np.flatnonzero(tails <= error)[:4].tolist():
        if _bound(phi, order) <= error:
            return _order_for_derivatives(phi, error, order)
    raise ValueError(
        f"No order can certify an error of {error:g} in float64. Raise it, or shorten the time."
    )


def _order_for_derivatives(phi: Evolution, error: float, least: int) -> int:
    """The order from `least` up at which the derivatives being taken meet `error` too.

    A crossing of zero strength needs no order for the value, but one for each derivative.
    """
    if not (count := derivative_order((phi.model, phi.drive))):
        return least
    actions, weights = (np.asarray(known(_actions(phi, unit))) for unit in (False, True))
    weights = weights / (weights.max() or 1)
    if derivative_order(phi.model):
        crossed = crossings(phi.model._sums, phi.regions, phi.model.lattice.size).sum(axis=1)
        weights = np.where(
            np.isin(np.arange(1, len(weights) + 1), crossed) & (weights == 0), 1, weights
        )
    # Cauchy's estimate of the tail's Taylor coefficient, which overrates it some ten times.
    changes = 10.0 ** -np.arange(13)
    estimates = np.min(
        [known(_tails(actions + h * weights)) / (10 * h) ** count for h in changes], 0
    )
    enough = np.flatnonzero(estimates <= error)
    return max(least, int(enough[0]) if len(enough) else min(least + count, MAX_ORDER))


def cut_count(
    model: Model,
    drive: Drive | ArrayLike,
    *,
    cuts: Iterable[Cut],
    order: int | None = None,
    error: float | None = None,
    state: State | DensityMatrix | None = None,
    progress: Callable[[float], None] | None = None,
) -> Decomposition:
    """The decomposition of the propagator over `cuts`, exact up to `order` crossings in all.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        drive: A drive, or a time with the controls off.
        order: The total order m.
        cuts: Counts of leading sites, increasing; or collections of sites, each within the next.
        error: In place of `order`: the lowest order whose bound is at most this.
        state: Act on this state, and never form an operator.
        progress: Called with the fraction done.

    Returns:
        A `Decomposition`.

    >>> model = jd.models.mixed_field_ising(jd.Lattice((2,)))
    >>> cut_count(model, 0.1, cuts=[1], order=0).branch_counts
    (1,)
    """
    if (order is None) == (error is None):
        raise TypeError("Give exactly one of order= and error=.")
    phi = Evolution(model, drive, cuts, state)
    n_cuts, size = len(phi.regions), rows_of(model) ** (2 if state is None else 1)
    order = _order_for(phi, float(positive(error, "error"))) if order is None else order
    count, depth = sum(branch_counts(n_cuts, order)), 2 * order // n_cuts + 1
    what = f"Working {count:,} branches of {size:,} entries"
    cure = "Lower the order or the number of cuts or sites, or pass state=."
    require_memory(16 * size * (6 * depth + 2 * n_cuts), what, cure)
    if count * depth * size > MAX_WORK:
        raise ValueError(f"{what} would take days. {cure}")
    parts = native_parts(phi, n_cuts, order, progress)
    bound = _bound(phi, order) + (0 if state is None else state.error * 3 * model.lattice.dim**0.5)
    explain_failure(jnp.abs(parts).max())
    return Decomposition(model.lattice, parts, bound, phi.regions, order)
