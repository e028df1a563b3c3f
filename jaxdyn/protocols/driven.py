"""The driven lower bound: one weak coupling, reused in 2^b directions."""

import functools
import itertools
import math
import operator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdyn.drives.pulse import Pulse
from jaxdyn.measures.schmidt import schmidt
from jaxdyn.methods.calls import evolve
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.terms import terms
from jaxdyn.protocols.static import Protocol
from jaxdyn.spectra.product import ProductSpectrum
from jaxdyn.spectra.singular_values import singular_values
from jaxdyn.states.product import product_state
from jaxdyn.states.state import State
from jaxdyn.support.checks import integer, positive


def _swap(level: int) -> np.ndarray:
    matrix = np.zeros((3, 3))
    matrix[0, level] = matrix[level, 0] = 1
    return matrix


def driven_pair(bits: int, coupling: float = 1.0) -> Protocol:
    """`(model, start, drive, cut)` for two blocks of `bits` + 1 qutrits, over unit time.

    Count each block's sites from the cut. Control 0 is V = g X ⊗ X on the two sites 0. Control
    2k − 1 + σ writes bit σ on site k, in both blocks, if site k − 1 is occupied. For each bit
    string the drive applies its writers from the far end inwards, then V, then undoes the writers.

    Args:
        bits: b, the length of the strings.
        coupling: g.

    Returns:
        A `Protocol`.

    >>> driven_pair(1).model.lattice
    Lattice((4,), local_dim=3)
    """
    b = integer(bits, "bits", 1, 12)
    chain, occupied = Lattice((2 * b + 2,), local_dim=3), np.diag([0, 1, 1])
    controls = [terms(np.kron(_swap(1), _swap(1)), [(b, b + 1)], coupling)]
    for k, bit in itertools.product(range(1, b + 1), (0, 1)):
        controls.append(
            terms(np.kron(occupied, _swap(1 + bit)), [(b + 1 - k, b - k), (b + k, b + 1 + k)])
        )
    one, rows = np.eye(len(controls)), []
    for string in itertools.product((0, 1), repeat=b):
        writers = one[1 + 2 * np.arange(b) + string]
        rows += [*writers[::-1], one[0], *-writers]
    return Protocol(
        Hamiltonian(chain, None, controls),
        product_state(chain, "0"),
        Pulse(np.array(rows), 1.0),
        b + 1,
    )


def flat_sector(state: State) -> Float[Array, " 2**bits"]:
    """The values of an evolved `driven_pair` where sites 0 are |1> and the rest occupied.

    Args:
        state: The state at the end of a `driven_pair`.

    Returns:
        The 2^b singular values of that sector.

    >>> flat_sector(jd.evolve(*driven_pair(1)[:3])).shape
    (2,)
    """
    b = state.lattice.size // 2 - 1
    block = state.vector.reshape([3] * state.lattice.size)[
        (slice(1, 3),) * b + (1, 1) + (slice(1, 3),) * b
    ]
    return singular_values(block.reshape(2**b, 2**b), jnp.zeros(()))[0]


def driven_spectrum(
    bits: int,
    coupling: float = 1.0,
    decay: float = 1.0,
    *,
    pairs: int | None = None,
    digits: int | None = None,
) -> ProductSpectrum:
    """The spectrum of `pairs` nested block pairs, by default `bits` of them, driven together.

    A pair whose sites 0 are r apart is coupled by g e^(−μ(r − 1)). With `digits`, each pair is
    simulated in full. Otherwise it counts only its vacuum and its flat sector, 2^b values of
    g δ sin^(2b) δ with δ = 1/(2^b (2b + 1)), so the ranks and entropies are lower estimates.

    Args:
        bits, coupling, decay: b, g and μ.
        pairs: How many block pairs.
        digits: The precision at which to simulate them, if at all.

    Returns:
        A `ProductSpectrum`.

    >>> driven_spectrum(4).simulated
    False
    """
    b = integer(bits, "bits", 1, 10_000)
    distances = 2 * (b + 1) * np.arange(integer(b if pairs is None else pairs, "pairs", 1, 10_000))
    log_couplings = math.log(positive(coupling, "coupling")) - decay * distances
    if digits is not None:
        runs = (driven_pair(b, math.exp(x)) for x in log_couplings)
        spectra = (schmidt(evolve(*run[:3], digits=digits), run.cut) for run in runs)
        return functools.reduce(operator.mul, map(ProductSpectrum.of, spectra))
    log_step = -b * math.log(2) - math.log(2 * b + 1)
    logs = (
        log_couplings + (2 * b + 1) * log_step + 2 * b * np.log(np.sinc(math.exp(log_step) / np.pi))
    )
    if log_couplings.max() > 0:
        raise ValueError("The formula holds for couplings up to 1. For stronger ones pass digits=.")
    counts = np.array([0, b * math.log(2)])
    vacuum = np.log1p(-np.exp(2 * logs + counts[1])) / 2
    return ProductSpectrum(
        tuple((np.array(pair), counts) for pair in zip(vacuum, logs, strict=True))
    )


def flat_spectrum(duration: float, coupling: float = 1.0) -> ProductSpectrum:
    """The Bell pairs that a coupling g XX makes in the time given, one in each π/(4g).

    Args:
        duration: The time.
        coupling: g.

    Returns:
        A `ProductSpectrum`.

    >>> print(f"{flat_spectrum(np.pi / 2).renyi(1.0) / np.log(2):.1f}")
    2.0
    """
    log_count = math.log(2) * math.floor(
        4 * float(positive(duration, "duration") * positive(coupling, "coupling")) / math.pi
    )
    return ProductSpectrum(((np.array([-log_count / 2]), np.array([log_count])),))
