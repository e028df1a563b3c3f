"""The static lower bound: independent pairs whose couplings fall exponentially."""

from typing import NamedTuple

import numpy as np

from jaxdyn.drives.pulse import Pulse
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.terms import terms
from jaxdyn.spectra.product import ProductSpectrum
from jaxdyn.states.product import product_state
from jaxdyn.states.state import State
from jaxdyn.support.checks import integer, positive


class Protocol(NamedTuple):
    """What `evolve` and `schmidt` need to run a construction.

    Args:
        model, start, drive: The arguments of `evolve`.
        cut: That of `schmidt`.

    >>> model, start, drive, cut = weak_pairs(2)
    >>> model.lattice.size, cut
    (4, 2)
    """

    model: Hamiltonian
    start: State
    drive: Pulse
    cut: int


def weak_pairs(
    pairs: int, coupling: float = 1.0, decay: float = 1.0, duration: float = 1.0
) -> Protocol:
    """Nested pairs of qubits in |0>. Pair k = 0, 1, … from the cut is coupled by g e^(−μk) XX.

    Args:
        pairs: How many pairs.
        coupling, decay, duration: g, μ and the time t.

    Returns:
        A `Protocol` on 2 · `pairs` sites.

    >>> weak_pairs(3).cut
    3
    """
    chain, k = Lattice((2 * integer(pairs, "pairs", 1),)), np.arange(pairs)
    drift = terms("XX", zip(pairs - 1 - k, pairs + k, strict=True), coupling * np.e ** (-decay * k))
    return Protocol(
        Hamiltonian(chain, drift),
        product_state(chain, "0"),
        Pulse(np.zeros((1, 0)), duration),
        pairs,
    )


def weak_pairs_spectrum(
    pairs: int, coupling: float = 1.0, decay: float = 1.0, duration: float = 1.0
) -> ProductSpectrum:
    """The exact spectrum of `weak_pairs`: all products of cos θ_k or sin θ_k, θ_k = t g e^(−μk).

    Args:
        pairs: How many pairs.
        coupling, decay, duration: g, μ and the time t.

    Returns:
        A `ProductSpectrum`.

    >>> print(f"{weak_pairs_spectrum(1, duration=np.pi / 4).renyi(1.0):.4f}")
    0.6931
    """
    first = float(positive(coupling, "coupling") * positive(duration, "duration"))
    logs = np.log(first) - decay * np.arange(integer(pairs, "pairs", 1, 100_000))
    angles = np.exp(logs)
    levels = np.column_stack(
        [np.log(np.abs(np.cos(angles))), logs + np.log(np.abs(np.sinc(angles / np.pi)))]
    )
    return ProductSpectrum(tuple((row, np.zeros(2)) for row in levels))
