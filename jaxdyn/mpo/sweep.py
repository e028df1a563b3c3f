"""A local factor from dense gates: U_{…k+1} ≈ U_{…k} · U_B⁻¹ U_{B,k+1}, one site at a time.

Only the last sites of the product are kept dense. Each gate adds a site to them, and the oldest
site is split off, for no later gate touches it. Along a run of equal gates the dense part settles
into one subspace, and the rest of the run is done in that.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxdyn.mpo.chain import Chain
from jaxdyn.support.checks import require_memory
from jaxdyn.tensors import trains

# The fewest equal gates in a row that repay the tighter truncation which a settled run needs.
_LONG_RUN = 24


def _gate(chain: Chain, window: range, undone: bool) -> np.ndarray:
    """U_{B,k+1}, after U_B⁻¹ if that is `undone`, with the new site's output among its columns."""
    gate, dim = chain.evolution(window), chain.dims[window[-1]]
    gate = gate.reshape(len(gate) // dim, -1) / math.sqrt(dim)
    if not undone:
        return gate
    middle = chain.evolution(window[:-1])
    return np.linalg.solve(middle, gate) if chain.is_channel else middle.conj().T @ gate


def _applied(front: np.ndarray, gate: np.ndarray, dim: int) -> np.ndarray:
    cure = "Shorten the time or raise the error."
    require_memory(64 * dim * len(front) * gate.size, f"A bond of {len(front)}", cure, host=True)
    return (front.reshape(-1, len(gate)) @ gate).reshape(len(front), len(gate) * dim, -1)


def _settled(
    front: np.ndarray, gate: np.ndarray, dim: int, most: int, allowed: float
) -> tuple[np.ndarray, trains.Train, list[float]]:
    """Up to `most` steps within the span of `front`, while each loses at most `allowed`.

    The result is the front after them, and their tensors and errors.
    """
    span, weights = (x.T for x in np.linalg.qr(front.reshape(len(front), -1).T))
    moved = trains.unfolded(_applied(span.reshape(-1, *front.shape[1:]), gate, dim), dim)
    inside = moved @ span.conj().T
    outside = trains.narrowed(moved - inside @ span).reshape(len(span), -1)
    tensors: trains.Train = []
    errors: list[float] = []
    while len(errors) < most and (error := float(np.linalg.norm(weights @ outside))) <= allowed:
        grown = weights @ inside.reshape(len(span), -1)
        basis, weights = np.linalg.qr(grown.reshape(-1, len(span)))
        tensors.append(basis.reshape(len(grown), dim * dim, -1))
        errors.append(error)
    return (weights @ span).reshape(-1, *front.shape[1:]), tensors, errors


def _runs(chain: Chain, sites: range, overlap: int, inverse: bool) -> Iterator[tuple[range, int]]:
    """For each run of equal gates, the window of its first, and its length."""
    windows = (range(site, site + overlap + 1) for site in sites[: len(sites) - overlap])
    for _, run in itertools.groupby(windows, lambda w: (chain.key(w), inverse or w[0] > sites[0])):
        first, *others = run
        yield first, 1 + len(others)


def steps_of(chain: Chain, sites: range, overlap: int) -> int:
    """About how many gates are applied in full."""
    runs = _runs(chain, sites, overlap, False)
    return sum(min(count, max(_LONG_RUN, 4 * overlap)) for _, count in runs)


def sweep(
    chain: Chain,
    sites: range,
    overlap: int,
    inverse: bool,
    allowed: float,
    tick: Callable[[int], None],
) -> tuple[trains.Train, float]:
    """The evolution of `sites`, after the `inverse` of that of their first `overlap` if asked for.

    The normalised Frobenius error of the truncations, at most `allowed`, is returned too. With an
    overlap of all the sites but one, there is a single gate.
    """
    rows, runs = chain.rows(sites[:overlap]), list(_runs(chain, sites, overlap, inverse))
    front = np.eye(rows, dtype=complex)[None] / math.sqrt(rows)
    growth = chain.growth(sites, "gain") * chain.growth(sites, "loss")
    each = allowed / (len(sites) * growth)
    settles = each > 1000 * trains.ROUNDING and any(count >= _LONG_RUN for _, count in runs)
    # Under unitary gates the errors of splitting off sites stay orthogonal, but those of a settled
    # run do not.
    orthogonal = not (chain.is_channel or settles)
    each *= math.sqrt(len(sites)) if orthogonal else 1
    train: trains.Train = []
    errors: list[float] = []

    def split(front: np.ndarray) -> np.ndarray:
        tensor, rest, error = trains.peel(
            front, chain.dims[sites[len(train)]], each / 2 if settles else each
        )
        tick(sites[len(train)])
        train.append(tensor)
        errors.append(error)
        return rest

    for window, count in runs:
        gate = _gate(chain, window, overlap > 0 and (inverse or window[0] > sites[0]))
        end, start, dim = len(train) + count, len(train), chain.dims[window[-1]]
        while len(train) < end:
            if settles and len(train) > start + overlap:
                front, tensors, lost = _settled(front, gate, dim, end - len(train), each)
                train += tensors
                errors += lost
                start = len(train) - overlap // 2
            else:
                front = split(_applied(front, gate, dim))
    for _ in range(overlap):
        front = split(front)
    return train, math.hypot(*errors) if orthogonal else growth * sum(errors)
