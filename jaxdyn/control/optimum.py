"""The result of a search, and the drives that it is compared with."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdyn._printing import brief
from jaxdyn.control.batch import batched
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.families import Family
from jaxdyn.drives.pulse import Pulse

# The best constant drive is sought on so many points at a time, in so many ever smaller boxes.
_POINTS, _ZOOMS = 16, 4


class Optimum(eqx.Module):
    """What `optimize` found. Pass it as `resume`, with more `steps`, to go on.

    Attributes:
        drive: The best drive.
        value: Its objective.
        parameters: Its parameters in the family.
        values: The best objective of each start; NaN for one that never had a finite value.
        history: As in `Search`, up to the last step that was taken.
        static_value: The objective with the controls off; NaN if that is beneath the floor.
        random_value: The best objective of the random drives.
        constant_drive, constant_value: The best constant drive within the limits, from a search
            on ever finer grids, and its objective.
        restarts: The steps at which the worse half of the starts began again.

    >>> best = jd.optimize(lambda d: d.amplitudes.mean(), jd.families.piecewise(2, 1.0), starts=1)
    >>> float(best.value), float(best.constant_value)
    (1.0, 1.0)
    """

    drive: Drive
    value: Float[Array, ""]
    parameters: Float[Array, " size"]
    values: Float[Array, " starts"]
    history: Float[Array, "steps starts"]
    static_value: Float[Array, ""]
    random_value: Float[Array, ""]
    constant_drive: Pulse | None = None
    constant_value: Float[Array, ""] | None = None
    restarts: tuple[int, ...] = eqx.field(static=True, default=())
    # The best parameters of each start, and those of the best random drive.
    _finalists: Float[Array, "finalists size"] | None = None
    _search: Any = None

    def __repr__(self) -> str:
        others = {
            "constant": self.constant_value,
            "random": self.random_value,
            "static": self.static_value,
        }
        compared = ", ".join(f"{name} {brief(x, 6)}" for name, x in others.items())
        return f"Optimum({brief(self.value, 6)}; {compared}; {self.drive!r})"


def scores_of(values: Any, sign: int) -> np.ndarray:
    """Numbers of which the largest is the best. What is not finite is the worst."""
    return np.where(np.isfinite(values), sign * values, -np.inf)


def _constants(
    objective: Callable[[Any], Array], family: Family, sign: int, chunk: int | None
) -> Any:
    """The objective of the static drive, the best constant drive, and its objective."""
    count, limits = family.n_controls, family.limits
    evaluate = batched(lambda levels: objective(Pulse(levels[None], family.duration)), chunk=chunk)
    low, high = np.asarray(limits.low), np.asarray(limits.high)
    if limits.energy is not None:
        most = np.sqrt(np.asarray(limits.energy / family.duration))
        low, high = np.maximum(low, -most), np.minimum(high, most)
    across = max(round((_POINTS * count**2) ** (1 / count)), 2)
    offsets = np.random.default_rng(0).uniform(-1, 1, (8 * _POINTS, count))
    if across**count <= len(offsets):
        offsets = np.linspace(-1, 1, across)[np.indices([across] * count).reshape(count, -1).T]
    best, radius, value = (low + high) / 2, (high - low) / 2, np.nan
    for zoom in range(_ZOOMS * min(count, 3)):
        points = np.vstack([np.clip(best + radius * offsets, low, high), best * (zoom > 0)])
        values = evaluate(points)
        if not zoom:
            static, values = values[-1], values[:-1]
        at = scores_of(values, sign).argmax()
        best, value, radius = points[at], values[at], radius * min(2 / (across - 1), 0.6)
    return jnp.asarray(static), Pulse(best[None], family.duration), jnp.asarray(value)


def judged(
    objective: Callable[[Any], Array],
    family: Family,
    candidates: Float[Array, "starts+random size"],
    history: Float[Array, "steps starts"],
    sign: int,
    chunk: int | None,
    **others: Any,
) -> Optimum:
    """The best of each start's parameters, beside the random ones that follow them."""
    starts = history.shape[1]
    exact = batched(lambda x: objective(family.drive(x)), chunk=chunk)(candidates)
    scores = scores_of(exact, sign)
    best, lucky = scores[:starts].argmax(), scores[starts:].max(initial=-np.inf)
    static, constant_drive, constant_value = _constants(objective, family, sign, chunk)
    return Optimum(
        family.drive(candidates[best]),
        jnp.asarray(exact[best]),
        candidates[best],
        jnp.asarray(exact[:starts]),
        history,
        static,
        jnp.asarray(sign * lucky if np.isfinite(lucky) else np.nan),
        constant_drive,
        constant_value,
        _finalists=candidates[np.r_[:starts, starts + np.argsort(-scores[starts:])[:1]]],
        **others,
    )


def judged_again(
    result: Optimum, objective: Callable[[Any], Array], family: Family, maximize: bool, chunk: int
) -> Optimum:
    """`result` with all its values, but not its history, taken from a more exact objective."""
    assert result._finalists is not None
    sign, others = 1 if maximize else -1, {"restarts": result.restarts, "_search": result._search}
    return judged(objective, family, result._finalists, result.history, sign, chunk, **others)
