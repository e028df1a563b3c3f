"""The drives of a given bandwidth, or with so many switches, that give χ the greatest tail."""

import functools
import math
import warnings
from collections.abc import Callable

import jax
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Float

from jaxdyn.app.run import say
from jaxdyn.app.storage import Json
from jaxdyn.app.studies.draws import spectrum_under
from jaxdyn.app.studies.stages import Done, Stage
from jaxdyn.control.batch import batched
from jaxdyn.control.optimize import optimize
from jaxdyn.drives import families
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.polynomial import Polynomial
from jaxdyn.drives.pulse import Pulse
from jaxdyn.support.checks import PrecisionError, PrecisionWarning

# The value of each function of a basis, at many times.
Samples = Float[np.ndarray, "times functions"]

# The random drives among which a search picks its start.
_CANDIDATES = 4
# So many samples in each radian of the fastest wave find the peak of a drive to about 5e-4.
_SAMPLES = 16


def stages_at_one_rank(size: Json) -> dict[str, Stage]:
    """Searches from many starts over a unit of time, by switches and by bandwidth."""

    def tail(drive: Drive, digits: int | None = None) -> Array:
        return spectrum_under(drive, size["sites"] // 2, digits).log_tail(size["rank"])

    def static(_: Done) -> dict[str, Array]:
        value = jax.jit(tail)(Pulse(np.zeros(1), 1.0))
        return {"value": value if np.isfinite(value) else tail(Pulse(np.zeros(1), 1.0), digits=24)}

    def constant(_: Done) -> dict[str, np.floating]:
        amplitudes = np.linspace(-1, 1, 201)[:, None]
        return {"value": np.fmax.reduce(batched(lambda s: tail(Pulse(s, 1.0)))(amplitudes))}

    def search(family: families.Family, seed: int, _: Done) -> dict[str, ArrayLike]:
        options = {"starts": size["starts"], "steps": size["steps"], "seed": seed, "random": 16}
        try:
            with warnings.catch_warnings(action="ignore", category=PrecisionWarning):
                best = optimize(tail, family, learning_rate=0.1, **options)
        except PrecisionError:
            say(f"Every start of seed {seed} lies beneath the floor, so its point is left out.")
            return {"best": np.nan, "random": np.nan}
        return {"best": best.value, "random": best.random_value}

    cases = {f"switches/{n}": (families.bang_bang(n, 1.0), n) for n in size["switches"]}
    cases |= {f"bandwidth/{w}": (families.fourier(w, 1.0), 2 * w) for w in size["bandwidth"]}
    return {"static": Stage(static, 5), "constant": Stage(constant, 5)} | {
        f"{name}/{seed}": Stage(functools.partial(search, family, seed), 20 + cost)
        for name, (family, cost) in cases.items()
        for seed in range(size["seeds"])
    }


def stages_by_rank(size: Json) -> dict[str, Stage]:
    """One search for each rank at each bandwidth, and the best constant drive of each rank."""
    sites, duration, ranks = size["sites_a_side"], size["duration"], size["ranks"]

    def constant(_: Done) -> dict[str, np.ndarray]:
        """Its tails are far deeper than those of the searches."""
        spectra = [
            spectrum_under(Pulse(s, duration), sites, size["digits"])
            for s in np.linspace(-1, 1, 21)[:, None]
        ]
        tails = [jax.jit(type(x).log_tail)(x, np.array(ranks)) for x in spectra]
        return {"values": np.fmax.reduce(tails)}

    # The rank is an argument, so that one compiled program serves every rank.
    @functools.lru_cache(1)
    def posed(phase: float) -> tuple[Samples, Callable[..., tuple[Array, Array]]]:
        basis = families.fourier(phase / duration, duration).basis  # type: ignore[attr-defined]

        def tail(weights: Array, rank: Array) -> Array:
            return spectrum_under(Polynomial(basis @ weights, duration), sites).log_tail(rank)

        times = np.linspace(0, duration * (1 - 1e-12), _SAMPLES * math.ceil(phase) + 1)
        return np.asarray(Polynomial(basis, duration)(times)), jax.jit(jax.value_and_grad(tail))

    def search(phase: float, k: int, done: Done) -> dict[str, ArrayLike]:
        samples, tail = posed(phase)
        # The band-limited drives nearest to fields of random sign, and the best of the rank before.
        generator, starts = np.random.default_rng(ranks[k]), []
        for _ in range(_CANDIDATES):
            wave = np.sign(samples @ generator.normal(size=samples.shape[1]))
            starts.append(np.linalg.lstsq(samples, wave, rcond=0.1)[0])
        starts += [done[f"phase {phase} rank {ranks[k - 1]}"]["weights"]] if k else []
        return _climbed(lambda x: tail(x, ranks[k]), samples, starts, size["steps"])

    return {"constants": Stage(constant, 30)} | {
        f"phase {phase} rank {rank}": Stage(functools.partial(search, phase, k), 30 + phase)
        for phase in size["phases"]
        for k, rank in enumerate(ranks)
    }


def _climbed(
    objective: Callable[[np.ndarray], tuple[Array, Array]],
    samples: Samples,
    starts: list[np.ndarray],
    steps: int,
) -> dict[str, ArrayLike]:
    """What SLSQP finds from the best start, or NaN if every start lies beneath the floor.

    The bounds on the field are linear in the weights, which SLSQP meets in few steps.
    """
    history: list[float] = []

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = map(np.asarray, objective(weights))
        history.append(float(value))
        # Beneath the floor is worse than anywhere above it, so that the line search steps back.
        return (-float(value), -slope) if np.isfinite(value + slope).all() else (100.0, 0 * weights)

    def within(weights: np.ndarray) -> np.ndarray:
        return weights / max(np.abs(samples @ weights).max(), np.abs(weights).max(), 1)

    weights = min(map(within, starts), key=lambda x: loss(x)[0])
    if np.isfinite(history).any():
        found = scipy.optimize.minimize(
            loss,
            weights,
            method="SLSQP",
            jac=True,
            bounds=[(-1, 1)] * len(weights),
            constraints=scipy.optimize.LinearConstraint(samples[:: _SAMPLES // 4], -1, 1),
            options={"maxiter": steps, "ftol": 1e-3},
        )
        weights = min(weights, within(found.x), key=lambda x: loss(x)[0])
    return {"best": objective(weights)[0], "weights": weights, "history": np.array(history)}
