"""What the benchmarks need to know of a peer."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

TOLERANCES = 10.0 ** np.arange(-8, -15.1, -0.5)


@dataclasses.dataclass
class Route:
    """`at(effort)` takes a drive's numbers to a result, which `full` makes a whole state, untimed.

    `efforts` run from the cheapest. The first that is accurate enough is timed.
    `derivative` makes the gradient of a function of a result, for a peer that is `in_jax`.
    """

    at: Callable
    efforts: Sequence
    full: Callable = np.asarray
    in_jax: bool = False
    derivative: Callable = jax.grad
