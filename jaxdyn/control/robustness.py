"""Objectives over samples of what is not known of an apparatus."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdyn.drives.drive import Drive
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lindbladian import Model, check_model
from jaxdyn.model.terms import Terms
from jaxdyn.support.checks import AnyArray, integer, numbers
from jaxdyn.support.pytrees import replaced

Sampled = Callable[[Drive, PyTree], Array]


def _on_each(objective: Sampled, drive: Drive, samples: PyTree) -> Float[Array, " samples"]:
    # Without the barrier XLA would work out all that depends on the samples while it compiles.
    return jax.vmap(objective, (None, 0))(drive, jax.lax.optimization_barrier(samples))


def averaged(objective: Sampled, samples: PyTree) -> Callable[[Drive], Array]:
    """The mean of `objective(drive, sample)` over the leading axis of `samples`, a pytree.

    Args:
        objective: A function of a drive and one sample.
        samples: Arrays of shape (samples, …).

    Returns:
        A function of a drive alone.

    >>> mean = averaged(lambda drive, gain: gain * drive.duration, jnp.array([1.0, 3.0]))
    >>> print(mean(jd.Pulse([0.0], 2.0)))
    4.0
    """
    return lambda drive: _on_each(objective, drive, samples).mean()


def checked_level(level: float) -> float:
    """The level of a quantile."""
    value = numbers(level, "A quantile's level", real=True)
    if value.ndim or not 0 <= float(value) <= 1:
        raise ValueError(f"A quantile's level is one number from 0 to 1, got {level}.")
    return float(value)


def quantile(objective: Sampled, samples: PyTree, level: float) -> Callable[[Drive], Array]:
    """A quantile of `objective(drive, sample)` over the samples. It is NaN if any of them is.

    Args:
        objective, samples: As for `averaged`.
        level: From 0, the lowest value and so the worst case of what is maximised, to 1.

    Returns:
        A function of a drive alone.

    >>> worst = quantile(lambda drive, gain: gain * drive.duration, jnp.array([1.0, 3.0]), 0)
    >>> print(worst(jd.Pulse([0.0], 2.0)))
    2.0
    """
    share = checked_level(level)

    def at_level(drive: Drive) -> Array:
        values = _on_each(objective, drive, samples)
        # A NaN among the samples has to reach the gradient too, though sorting sets it aside.
        doubt = values.sum() * jnp.where(jnp.isfinite(values).all(), 0, jnp.nan)
        return jnp.quantile(values, share) + doubt

    return at_level


def _with_random_factors(terms: Terms, count: int, rng: np.random.Generator) -> Terms:
    groups = []
    for group in terms.groups:
        strength = rng.normal(size=(count, len(group.supports))) * np.asarray(group.strength)
        entries = jnp.broadcast_to(group.entries, (count, *group.entries.shape))
        groups.append(replaced(group, entries=entries, strength=strength))
    return Terms(tuple(groups))


def _fitted_disorder(model: Model, terms: Terms) -> Terms:
    if not isinstance(terms, Terms):
        raise TypeError('Give disorder as terms, as in terms("Z", lattice.sites, 0.1).')
    terms = terms.fitted(model.lattice)
    for group in terms.groups:
        # With a factor of its own, a term has to be Hermitian by itself.
        Hamiltonian(model.lattice, Terms((group.placed([0], group.supports[:1]),)))
    return terms


def with_drift(model: Model, more: Terms) -> Model:
    """The model with some terms added to its drift."""
    return eqx.tree_at(lambda x: x._closed.drift, model, model._closed.drift + more)


def disordered(model: Model, terms: Terms, samples: int, seed: int = 0) -> Model:
    """A stack of models, to whose drifts each of `terms` is added with a normal factor of its own.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        terms: Their strengths are the standard deviations.
        samples, seed: How many, and what draws them.

    Returns:
        The samples for `averaged` or `quantile`, whose objective then gets one model at a time.

    >>> pair = jd.Lattice((2,))
    >>> models = disordered(jd.models.xxz(pair), jd.terms("Z", pair.sites, 0.1), 8)
    >>> def entropy(drive, model):
    ...     return jd.schmidt(jd.evolve(model, jd.product_state(pair, "01"), drive), 1).renyi(2)
    >>> print(f"{averaged(entropy, models)(jd.Pulse([0.0], np.pi / 8)):.2f}")
    0.69
    """
    check_model(model)
    count, rng = integer(samples, "samples", 1), np.random.default_rng(integer(seed, "seed", 0))
    drawn = _with_random_factors(_fitted_disorder(model, terms), count, rng)
    return jax.vmap(lambda more: with_drift(model, more), axis_size=count)(drawn)


class Sample(NamedTuple):
    """What is not known of an apparatus: a gain and an offset for each control, and disorder."""

    gain: Float[AnyArray, "*samples controls"]
    offset: Float[AnyArray, "*samples controls"]
    disorder: Terms


def drawn_samples(
    model: Model, count: int, seed: int, gain: float, offset: float, disorder: Terms
) -> Sample:
    """Normal samples with these standard deviations. Each term of `disorder` has its own factor."""
    rng, shape = np.random.default_rng(seed), (count, len(model.controls))
    drawn = _with_random_factors(_fitted_disorder(model, disorder), count, rng)
    return Sample(rng.normal(1, gain, shape), rng.normal(0, offset, shape), drawn)
