"""The shapes of the paper's scaling laws, to plot beside data.

The laws hold up to unknown constants and logarithmic factors, which are all set to 1 here. These
functions are not bounds, and a value from them says nothing about any particular system.
"""

import numpy as np
from jaxtyping import ArrayLike


def rank_law(
    time: ArrayLike, depth: ArrayLike, *, area: ArrayLike = 1, driven: bool = False
) -> np.ndarray:
    """The shape of ln D_ε at the depth L = ln(1/ε), for a boundary of size a = `area`.

    It is at + √(aL) for static dynamics, and at + √(atL) + a^(1/3) L^(2/3) under any drive.

    Args:
        time, depth, area: t, L and a. They broadcast.
        driven: Whether any drive is allowed.

    Returns:
        An array of their common shape, without the law's constants.

    >>> print(rank_law(1.0, 9.0))
    4.0
    """
    t, depths, a = (np.asarray(x, float) for x in (time, depth, area))
    return a * t + (
        np.sqrt(a * t * depths) + np.cbrt(a * depths**2) if driven else np.sqrt(a * depths)
    )


def buffered_rank_law(
    time: ArrayLike,
    depth: ArrayLike,
    n_cuts: ArrayLike,
    *,
    area: ArrayLike = 1,
    driven: bool = False,
) -> np.ndarray:
    """The shape of ln BSR over ℓ = `n_cuts` cuts: s = at + L/ℓ, or at + √(sL) under any drive.

    Args:
        time, depth, n_cuts, area: t, L, ℓ and a. They broadcast.
        driven: Whether any drive is allowed.

    Returns:
        An array of their common shape, without the law's constants.

    >>> print(buffered_rank_law(1.0, 9.0, 3))
    4.0
    """
    t, depths, cuts, a = (np.asarray(x, float) for x in (time, depth, n_cuts, area))
    insertions = a * t + depths / cuts
    return a * t + np.sqrt(insertions * depths) if driven else insertions
