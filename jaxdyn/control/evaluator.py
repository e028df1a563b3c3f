"""An objective, compiled once for a search, for its result and for its baselines.

Most short searches wait for the compiler and not for the kernel. So one program takes any of those
drives, and runs its reverse pass only when it is asked to.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxdyn.control.baselines import baseline
from jaxdyn.control.batch import Mapped, batched
from jaxdyn.control.constraints import Function, Readings, side_by_side
from jaxdyn.drives.domains import Domain, Held, Point
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.family import Family, FreeDuration
from jaxdyn.support import unstable
from jaxdyn.support.checks import AnyArray, is_traced

Made = TypeVar("Made")


class _Request(NamedTuple):
    """The family's drive of these parameters or, if it `is_baseline`, a constant or static one."""

    parameters: Float[AnyArray, "*drives size"]
    levels: Float[AnyArray, "*drives controls"]
    is_on: Bool[AnyArray, "*drives"]
    is_baseline: Bool[AnyArray, "*drives"]
    wants_slope: Bool[AnyArray, "*drives"]


def _are_alike(family: Domain, make: Callable[[Array], Drive]) -> bool:
    """Whether the drives of `make` differ from the baselines only in numbers that are traced."""
    if not isinstance(family, Family) or isinstance(family, FreeDuration):
        return False
    verdict = []

    def compare(parameters: Array, levels: Array, is_on: Array) -> None:
        drives = (make(parameters), baseline(family, levels, is_on))
        own, others = map(jax.tree.leaves, drives)
        verdict.append(
            len(set(map(jax.tree.structure, drives))) == 1
            and all(
                jnp.shape(x) == jnp.shape(y)
                if is_traced(x)
                else not is_traced(y) and np.array_equal(x, y)
                for x, y in zip(own, others, strict=True)
            )
        )

    # A family that has no baselines is told so later, when they are asked for.
    with contextlib.suppress(Exception):
        jax.eval_shape(compare, np.zeros(family.size), np.zeros(family.n_controls), np.True_)
    return any(verdict)


def _readings(rows: Float[np.ndarray, "drives *values"]) -> Readings:
    rows = rows.reshape(len(rows), -1)
    return Readings(rows[:, 0], rows[:, 1:])


class Evaluator:
    """The values of an objective and its constraints, in batches of about `usual` drives.

    With `shares_slopes`, the program of the gradients gives the values too, where it can.
    """

    def __init__(
        self,
        objective: Function,
        family: Domain,
        chunk: int | None,
        usual: int,
        constraints: Sequence[Function] = (),
        shares_slopes: bool = False,
    ):
        self.objective, self.family, self.usual = objective, family, usual
        self._constraints, self._chunk = constraints, chunk
        self._has_baselines = _are_alike(family, family.drive)
        self._has_slopes = (
            shares_slopes and self._has_baselines and _are_alike(family, family.sketch)
        )
        self._shared = Mapped(self._one, chunk)
        self._own_slopes = Mapped(jax.value_and_grad(lambda x: objective(family.sketch(x))), chunk)
        self._own_constants = batched(
            lambda *x: self._read(baseline(cast(Family, family), *x)), chunk=chunk
        )

    def _read(self, point: Point) -> Array:
        """The objective or, if there are constraints, a vector of it and them."""
        if not self._constraints:
            return self.objective(point)
        return jnp.concatenate([f(point) for f in side_by_side(self.objective, self._constraints)])

    def with_others_held(self, held: Held) -> "Evaluator":
        """The evaluator for the one drive of a point."""
        if held.family is self.family:
            return self
        objective, *constraints = (
            lambda drive, f=f: f(held.point_with(drive))
            for f in (self.objective, *self._constraints)
        )
        return Evaluator(objective, held.family, self._chunk, self.usual, constraints)

    def _one(self, request: _Request) -> tuple[Array, Array | None]:
        # A batch is all of one kind. What its drives share, such as their edges, then stays shared.
        is_baseline = unstable.unvmap_any(request.is_baseline)

        def value_at(parameters: Array) -> Array:
            drive = self.family.drive(parameters)
            if not self._has_baselines:
                return self._read(drive)
            constant = baseline(
                cast(Family, self.family), jnp.asarray(request.levels), jnp.asarray(request.is_on)
            )
            return self._read(
                jax.tree.map(
                    lambda x, y: jnp.where(is_baseline, y, x) if is_traced(x) else x,
                    drive,
                    constant,
                )
            )

        parameters = jnp.asarray(request.parameters)
        if not self._has_slopes:
            return value_at(parameters), None
        value, pull_back = jax.vjp(value_at, parameters)
        if jnp.shape(value) or not jnp.issubdtype(jnp.result_type(value), jnp.floating):
            raise TypeError(
                f"The objective must return one real number, but it gives {jax.typeof(value)}. "
                "Take its sum, one of its entries, or its real part."
            )
        # One condition for the whole batch, since under vmap both branches would run.
        return value, lax.cond(
            unstable.unvmap_any(request.wants_slope),
            lambda: pull_back(jnp.ones_like(value))[0],
            lambda: jnp.zeros_like(parameters),
        )

    def _request(self, parameters: AnyArray, *, wants_slope: bool) -> _Request:
        no = np.zeros(len(parameters), bool)
        levels = np.zeros((len(parameters), getattr(self.family, "n_controls", 0)))
        return _Request(parameters, levels, no, no, no | wants_slope)

    @property
    def chunk(self) -> int:
        """How many drives one device takes at a time."""
        usual = np.zeros((self.usual, self.family.size))
        return self._shared.chunk_for(self._request(usual, wants_slope=False))

    def _values_of(self, request: _Request) -> Readings:
        chunks = [values for values, _ in self._shared.chunks(request, each=self.chunk)]
        return _readings(np.concatenate(jax.device_get(chunks)))

    def slopes(self, parameters: Float[Array, "usual size"]) -> tuple[Array, Array]:
        """The values and the gradients of the family's sketches, which stay on the device."""
        if not self._has_slopes:
            return self._own_slopes(parameters)
        values, slopes = self._shared(self._request(parameters, wants_slope=True))
        return values, cast(Array, slopes)

    def built(self, make: Callable[..., Made], numbers: AnyArray) -> Made:
        """A drive or its parameters, by one small program in place of a dozen, where it can be."""
        own = functools.partial(make, self.family)
        return (unstable.quickly_compiled(own) if self._has_baselines else own)(
            jnp.asarray(numbers)
        )

    def chunk_for_slopes(self, parameters: Float[Array, "usual size"]) -> int:
        """`chunk`, for `slopes`."""
        return self.chunk if self._has_slopes else self._own_slopes.chunk_for(parameters)

    def values(self, parameters: Float[AnyArray, "drives size"]) -> Readings:
        """The values of the family's drives."""
        return self._values_of(self._request(np.asarray(parameters), wants_slope=False))

    def constants(
        self, levels: Float[np.ndarray, "drives controls"], is_on: Bool[np.ndarray, " drives"]
    ) -> Readings:
        """The values of constant drives or, where they are not on, of the static one."""
        if not self._has_baselines:
            return _readings(self._own_constants(levels, is_on))
        request = self._request(np.zeros((len(levels), self.family.size)), wants_slope=False)
        return self._values_of(
            request._replace(levels=levels, is_on=is_on, is_baseline=is_on | True)
        )
