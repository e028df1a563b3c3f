"""One search for each value of a parameter, each begun from the best of the one before."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float, PyTree

from jaxdyn.control.constraints import Function
from jaxdyn.control.optimize import optimize
from jaxdyn.control.optimum import Optimum
from jaxdyn.drives.domains import Domain, as_domain
from jaxdyn.support.checks import numbers

Value = TypeVar("Value", bound=float)
Posed: TypeAlias = (
    tuple[Function, PyTree[Domain]] | tuple[Function, PyTree[Domain], Sequence[Function]]
)
Table = dict[str, Float[np.ndarray, " values"]]


def row_of(result: Optimum) -> dict[str, float]:
    """What the table of a sweep keeps of one search."""
    others = {
        "constant": result.constant_value,
        "random": result.random_value,
        "static": result.static_value,
    }
    row = {"optimised": float(result.value), "feasible": float(result.feasible)}
    return row | {name: np.nan if x is None else float(x) for name, x in others.items()}


@dataclasses.dataclass(frozen=True)
class Sweep:
    """What `sweep` found. It prints as a table, and `plots.sweep` draws it.

    Attributes:
        values: Those of the parameter.
        optima: The `Optimum` at each.

    >>> def posed(duration):
    ...     return lambda d: d.amplitudes.mean() * d.duration, jd.families.piecewise(1, duration)
    >>> jd.sweep(posed, [1.0, 2.0], starts=1, steps=10, random=0).table["optimised"].tolist()
    [1.0, 2.0]
    """

    values: tuple[float, ...]
    optima: tuple[Optimum, ...]

    @property
    def table(self) -> Table:
        """The columns value, optimised, feasible (1 or 0), constant, random and static."""
        rows = [{"value": x} | row_of(y) for x, y in zip(self.values, self.optima, strict=True)]
        return {name: np.array([row[name] for row in rows], float) for name in rows[0]}

    def __repr__(self) -> str:
        columns = [[name, *(f"{x:.6g}" for x in xs)] for name, xs in self.table.items()]
        return "\n".join(" ".join(f"{x:>11}" for x in row) for row in zip(*columns, strict=True))


def sweep(posed: Callable[[Value], Posed], values: Iterable[Value], **options: object) -> Sweep:
    """A search for each value of a parameter, such as a rank, a bandwidth or a duration.

    The first start of each is the best drive of the one before, stretched to its duration and
    fitted to its family. The other starts are random.

    Args:
        posed: From a value to (objective, family), or to (objective, family, constraints).
        values: The values, in the order in which to take them.
        options: Passed on to `optimize`. `initial` is for the first search.

    Returns:
        A `Sweep`.

    >>> def posed(duration):
    ...     return lambda d: d.amplitudes.mean() * d.duration, jd.families.piecewise(1, duration)
    >>> print(sweep(posed, [1.0, 2.0], starts=1, steps=10, random=0))
          value   optimised    feasible    constant      random      static
              1           1           1           1         nan           0
              2           2           1           2         nan           0
    """
    listed, optima = tuple(values), list[Optimum]()
    if numbers(listed, "values", real=True).shape != (max(len(listed), 1),):
        raise ValueError("values must be a list of one or more numbers.")
    if "resume" in options:
        raise TypeError(
            "A sweep takes no resume. Go on with the values that are left, and initial=."
        )
    for value in listed:
        problem = posed(value)
        if not isinstance(problem, tuple) or len(problem) not in (2, 3):
            raise TypeError(
                "posed must return (objective, family), or (objective, family, constraints)."
            )
        family, own = as_domain(problem[1]), dict(options)
        if len(problem) == 3:
            own["constraints"] = problem[2]
        if optima:
            own["initial"] = family._nearest(optima[-1].drive, stretch=True)
        optima.append(optimize(problem[0], family, **own))  # type: ignore[arg-type]
    return Sweep(listed, tuple(optima))
