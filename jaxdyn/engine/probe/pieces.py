"""The pieces into which the integral of the first-order state is cut, and their quadrature."""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxdyn.drives.drive import Piecewise
from jaxdyn.drives.schedule import Schedule, join_repeats, schedule_of
from jaxdyn.engine.probe.boundary import boundary_of
from jaxdyn.engine.probe.quadrature import highest_frequency
from jaxdyn.engine.probe.steps import stepper_for
from jaxdyn.engine.probe.sweep import BySides
from jaxdyn.engine.probe.whole import Inputs, Timing, Whole
from jaxdyn.engine.scheme import Scheme
from jaxdyn.engine.series.stepper import Stepper
from jaxdyn.engine.stepping.arithmetic import Arithmetic, Extended
from jaxdyn.engine.stepping.exact_times import corrections
from jaxdyn.engine.stepping.substeps import (
    TAYLOR_REACH,
    Grid,
    least_halvings,
    rates,
    scaled,
    short_enough,
)
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Sides
from jaxdyn.model.terms import Terms
from jaxdyn.precision import fixed as fx
from jaxdyn.spaces.conservation import breach, held_to
from jaxdyn.spaces.full import Full
from jaxdyn.spaces.layout import layout_of
from jaxdyn.spaces.space import Space
from jaxdyn.states.storage import Start

# The half-widths, in pieces, of the ellipses on which a continuous integrand is bounded.
_RADII = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
# On such an ellipse the coupling may be so many times as large as on the real axis.
_SWELLING = 1e3


def _n_nodes(unit: float, ar: Arithmetic, degree: int, sites: int, intervals: float) -> int:
    """Any count is right, since pieces are halved to suit it. This suits couplings near 1/t."""
    if degree:
        radius = ar.radius if ar.axes else 2.0
        growth = 4 * TAYLOR_REACH * radius + math.log(256 / unit)
        return math.ceil(growth / (2 * math.log(4 * radius)))
    action = np.clip(4 * sites / intervals, 0.25, 2 * ar.reach)
    return next(k for k in itertools.count(2) if highest_frequency(k, unit) >= 2 * action)


class _Free(NamedTuple):
    """Terms of H₀ that evolve on their own, and the space in which they act."""

    parts: list[Terms]
    space: Space


class Pieces(NamedTuple):
    """The numbers of an integral, with V divided by 2^exponent.

    Attributes:
        grid, action: The pieces of V, and a bound on ∫‖V‖dt.
        free_action: One on ∫‖H₀‖dt.
        cancelling: The error of a unit vector from terms that cancel, in the arithmetic's units.
        left_out: ∫‖δH‖dt for terms that leave the space.
    """

    timing: Timing
    inputs: Inputs
    exponent: Int[Array, ""]
    grid: Grid
    action: Float[Array, ""]
    free_action: Float[Array, ""]
    cancelling: Float[Array, ""]
    left_out: Float[Array, ""]


class Integral(NamedTuple):
    """What is static of a request for χ.

    Attributes:
        joined: Whether each run of equal amplitudes is one step.
        unit: The share of ∫‖V‖dt that the quadrature may lose.
    """

    scheme: Scheme
    space: Space
    sides: Sides
    joined: bool
    unit: float

    def _systems(
        self, model: Hamiltonian, drive: Piecewise, is_product: bool
    ) -> tuple[BySides | Whole, list[_Free], list[Terms], int]:
        """The core, the free systems, the parts of V, and the nodes that the value needs."""
        scheme, space, edges = self.scheme, self.space, len(drive.edges)
        across = [part.crossing(self.sides[0]) for part in model.parts]
        # A few more nodes cost less than halving the longer runs.
        intervals = (edges - 1) / (4 if self.joined else 1)
        nodes = _n_nodes(self.unit, scheme.arithmetic, scheme.degree, model.lattice.size, intervals)
        # A derivative in a coefficient brings its polynomial into the integrand.
        more = (scheme.degree + 2) // 2 if scheme.degree and scheme.digits is None else 0
        build = _by_sides if space.is_whole else _within_space
        core, free = build(
            scheme, space, model, across, self.sides, nodes + more, is_product, edges
        )
        return core, free, across, nodes

    def core(self, model: Hamiltonian, drive: Piecewise, is_product: bool) -> BySides | Whole:
        """What sums the pieces."""
        return self._systems(held_to(self.space, model)[0], drive, is_product)[0]

    def pieces(
        self, model: Hamiltonian, drive: Piecewise, start: Start, sound: ArrayLike
    ) -> Pieces:
        """Every system in the same pieces, which are short enough for each and for the rule."""
        ar = self.scheme.arithmetic
        space = self.space
        model, left_out = held_to(self.space, model)
        schedule = join_repeats(schedule_of(drive)) if self.joined else schedule_of(drive)
        core, free, across, nodes = self._systems(model, drive, start.is_product)
        if not space.is_whole:
            left_out += breach(layout_of(across, space), across)
        measured = [
            x.norms(own.parts, schedule) for x, own in zip(core.steppers, free, strict=True)
        ]
        free_norms, leftover = [x for x, _ in measured], sum(x[-1] for _, x in measured)
        coupling_norms = jnp.stack([part.norm_bound for part in across])
        allowed = _suits_quadrature(self.unit, schedule, nodes, sum(free_norms), coupling_norms)
        for stepper, norms in zip(core.steppers, free_norms, strict=True):
            allowed &= stepper.allows(schedule, norms)
        halvings, poison = least_halvings(schedule, allowed)
        own = [
            scaled(x.parts, n, schedule, halvings) for x, n in zip(free, free_norms, strict=True)
        ]
        grid, coupling = scaled(across, coupling_norms, schedule, halvings)

        # Fixed point needs ‖χ‖ ≤ 1, so V is divided by a power of two above ∫‖V‖dt.
        counts = jnp.diff(grid.ends, prepend=0)
        exponent = fx.exponent_above(jnp.sum(coupling.lengths.real * counts))
        coupling = coupling._replace(
            lengths=coupling.lengths * fx.two_to(-exponent) * poison * sound
        )
        exact = corrections(schedule, ar.limbs) if isinstance(ar, Extended) else None
        return Pieces(
            Timing([x for x, _ in own], exact),
            Inputs(start.numbers, [x for _, x in own], coupling),
            exponent,
            grid,
            action=jnp.sum(grid.reach * counts),
            free_action=schedule.action(jnp.stack(free_norms).sum(axis=0)).sum(),
            cancelling=jnp.asarray(leftover / ar.unit),
            left_out=schedule.action(left_out).sum(),
        )


def _suits_quadrature(
    unit: float,
    schedule: Schedule,
    nodes: int,
    free: Float[ArrayLike, " parts"],
    coupling: Float[Array, " parts"],
) -> Bool[Array, "halvings steps"]:
    """Which numbers of halvings make so many nodes integrate a piece to `unit` of its action."""
    norms = jnp.asarray(free)
    if not schedule.degree:
        return short_enough(schedule, norms, 0, highest_frequency(nodes, unit) / 2)

    # Gauss's rule errs by 64/15 M ρ^(2−2n)/(ρ² − 1) if the integrand is at most M on the Bernstein
    # ellipse ρ (Trefethen, SIAM Review 50, 67 (2008)). That of ρ = 4r lies within r pieces.
    def within(radius: float) -> Bool[Array, "halvings steps"]:
        gain = (2 * nodes - 2) * math.log(4 * radius) + math.log(16 * radius**2 - 1)
        reach = (gain + math.log(unit / (3 * _SWELLING))) / (2 * radius)
        is_tame = rates(schedule, coupling, radius) <= _SWELLING * rates(schedule, coupling, 0)
        return is_tame & short_enough(schedule, norms, radius, reach)

    return jnp.stack([within(radius) for radius in _RADII]).any(axis=0)


def _by_sides(
    scheme: Scheme,
    space: Space,
    model: Hamiltonian,
    across: list[Terms],
    sides: Sides,
    nodes: int,
    is_product: bool,
    edges: int,
) -> tuple[BySides, list[_Free]]:
    dims = space.dims
    # Read in opposite directions, the halves of a uniform chain are the same model.
    if len(sides[0]) == len(sides[1]) and scheme.digits:
        sides = (sides[0], sides[1][::-1])
    boundary = boundary_of(across, sides, dims)
    if len(boundary.left.sources) > len(boundary.right.sources):
        sides = sides[::-1]
        boundary = boundary_of(across, sides, dims)
    free = [
        _Free([part.within(side) for part in model.parts], Full(tuple(dims[i] for i in side)))
        for side in sides
    ]
    sizes = [x.space.dim for x in free]
    columns = (
        nodes * (1 if is_product else min(sizes)) * len(boundary.left.sources) * min(edges, 512) / 2
    )
    dense = tuple(size <= columns and size**2 <= max(space.dim, 2**20) for size in sizes)
    steppers = tuple(stepper_for(scheme, layout_of(*x)) for x in free)
    return BySides(steppers, boundary, sides, dims, nodes, dense, is_product), free


def _within_space(
    scheme: Scheme,
    space: Space,
    model: Hamiltonian,
    across: list[Terms],
    sides: Sides,
    nodes: int,
    is_product: bool,
    edges: int,
) -> tuple[Whole, list[_Free]]:
    first = set(sides[0])
    free = _Free(
        [x.where(lambda sites: len({s in first for s in sites}) == 1) for x in model.parts], space
    )
    coupling = Stepper(scheme, layout_of(across, space))
    return Whole((stepper_for(scheme, layout_of(*free)),), coupling, nodes, is_product), [free]
