"""A local factor from dense gates: U_{…k+1} ≈ U_{…k} · U_B⁻¹ U_{B,k+1}, one site at a time.

Only the last sites of the product are kept dense. Each gate adds a site to them, and the oldest
site is split off, for no later gate touches it.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxdyn._checks import require_memory
from jaxdyn.mpo import trains
from jaxdyn.mpo.chain import Chain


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
    dim, train, errors = chain.dim, [], []
    front = np.eye(dim**overlap, dtype=complex)[None] / math.sqrt(dim**overlap)
    # Under unitary gates the errors of different sites stay orthogonal.
    growth = chain.growth(sites, "gain") * chain.growth(sites, "loss")
    each = allowed / (len(sites) * growth if chain.is_channel else math.sqrt(len(sites)))
    for site in sites:
        window = range(site, site + overlap + 1)
        if window.stop <= sites.stop:
            gate = chain.evolution(window)
            require_memory(
                64 * len(front) * gate.size,
                f"A bond of {len(front)}",
                "Shorten the time or raise the error.",
            )
            gate = gate.reshape(dim**overlap, -1) / math.sqrt(dim)
            if overlap and (inverse or site > sites.start):
                middle = chain.evolution(window[:-1])
                gate = np.linalg.solve(middle, gate) if chain.is_channel else middle.conj().T @ gate
            front = (front.reshape(-1, len(gate)) @ gate).reshape(len(front), len(gate) * dim, -1)
        tensor, front, error = trains.peel(front, dim, each)
        train.append(tensor)
        errors.append(error)
        tick(site)
    return train, growth * sum(errors) if chain.is_channel else math.hypot(*errors)
