"""The three objectives of a spectrum, and pieces from which to build others."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree
from numpy.polynomial import chebyshev

from jaxdyn.drives.drive import Drive, as_drive, miscalibrated, recorded
from jaxdyn.drives.families import Family
from jaxdyn.drives.smooth import Smooth
from jaxdyn.measures.expectation import expectation
from jaxdyn.measures.fidelity import fidelity
from jaxdyn.methods.experiment import Experiment
from jaxdyn.methods.method import Method
from jaxdyn.methods.planning import checked, experiment_of, planned
from jaxdyn.methods.questions import Questions
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.terms import Terms
from jaxdyn.spectra.spectrum import SOFT_WIDTH
from jaxdyn.states.measurable import BoundedState
from jaxdyn.states.state import State
from jaxdyn.support.checks import AnyArray, is_known
from jaxdyn.support.printing import counted
from jaxdyn.support.pytrees import replaced


def total_variation(drive: Drive) -> Float[Array, ""]:
    """∫|du| within the window, summed over the controls. A continuous drive is sampled finely.

    Args:
        drive: Any drive.

    Returns:
        One differentiable number.

    >>> print(total_variation(jd.Pulse([1.0, -1.0, 0.0], duration=1.0)))
    3.0
    """
    if isinstance(drive, Smooth):
        values = drive(drive.duration * np.linspace(0, 1, 4 * drive.resolution + 1))
    else:
        degree = drive.coefficients.shape[1] - 1
        points = -np.cos(np.linspace(0, np.pi, 32 * degree + 1))
        values = jnp.matmul(chebyshev.chebvander(points, degree), drive.coefficients).reshape(
            -1, drive.n_controls
        )
    return jnp.abs(jnp.diff(values, axis=0)).sum()


def averaged(
    objective: Callable[[Drive, PyTree], Array], samples: PyTree
) -> Callable[[Drive], Array]:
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

    def mean(drive: Drive) -> Array:
        # Without the barrier XLA would work out all that depends on the samples while it compiles.
        return jax.vmap(objective, (None, 0))(drive, jax.lax.optimization_barrier(samples)).mean()

    return mean


class Sample(NamedTuple):
    """What is not known of an apparatus: a gain and an offset for each control, and disorder."""

    gain: Float[AnyArray, "*samples controls"]
    offset: Float[AnyArray, "*samples controls"]
    disorder: Terms


def drawn_samples(
    model: Model, count: int, seed: int, gain: float, offset: float, disorder: Terms
) -> Sample:
    """Normal samples with these standard deviations. Each term of `disorder` gets its own
    factor."""
    rng, shape, groups = np.random.default_rng(seed), (count, len(model.controls)), []
    for group in disorder.groups:
        # With a factor of its own, a term has to be Hermitian by itself.
        Hamiltonian(model.lattice, Terms((group.placed([0], group.supports[:1]),)))
        strength = rng.normal(size=(count, len(group.supports))) * np.asarray(group.strength)
        entries = jnp.broadcast_to(group.entries, (count, *group.entries.shape))
        groups.append(replaced(group, entries=entries, strength=strength))
    return Sample(rng.normal(1, gain, shape), rng.normal(0, offset, shape), Terms(tuple(groups)))


# The family that `optimize` is searching. An objective within a user's function plans for it.
searched_family: contextvars.ContextVar[Family | None] = contextvars.ContextVar(
    "family", default=None
)


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A function of a drive that knows its question, so that a method can be planned for it.

    Its value is the experiment's one answer, the mean of its one observable, or a fidelity.

    Attributes:
        is_free: Whether any method may be taken, and not only one of the experiment's kind.
        target: The state of the fidelity.
        samples: It is averaged over these.
        penalty: This multiple of the drive's total variation is subtracted.
    """

    experiment: Experiment
    is_free: bool = False
    target: State | None = None
    samples: Sample | None = None
    penalty: float = 0.0
    _plans: dict[int, tuple[Family, Experiment]] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        labels, lattice = self.experiment.questions.labels, self.experiment.model.lattice
        return (
            f"Objective({', '.join(labels)} at the cut {self.experiment.cut} of "
            f"{counted(lattice.size, 'site')})"
        )

    def __call__(self, drive: Drive | ArrayLike) -> Float[Array, ""]:
        drive = recorded(as_drive(drive, len(self.experiment.model.controls)))
        return self.by(self._planned_for(drive))(drive)

    def _planned_for(self, drive: Drive) -> Experiment:
        experiment, family = self.experiment, searched_family.get()
        if not self.is_free and experiment.method._is_sized:
            return experiment
        has_numbers = is_known((experiment.model, experiment.start))
        if has_numbers and family is not None:
            if id(family) not in self._plans:
                self._plans[id(family)] = (
                    family,
                    planned(experiment, family, is_free=self.is_free),
                )
            return self._plans[id(family)][1]
        if self.is_free and not (has_numbers and is_known(drive)):
            with contextlib.suppress(MemoryError):
                return checked(experiment, gradients=False)
        return planned(experiment, drive, is_free=self.is_free)

    def by(self, experiment: Experiment) -> Callable[[Drive], Float[Array, ""]]:
        """The plain function, as an experiment with a settled method gives it."""

        def measured(drive: Drive, model: Model) -> Float[Array, ""]:
            if experiment.questions.labels:
                return experiment.questions.answers(experiment.spectrum(drive, model))[0]
            state = experiment.result(drive, model)
            if self.target is None:
                return expectation(state, experiment.observables[0]).real
            return fidelity(cast(BoundedState, state), self.target)

        def sampled(drive: Drive, sample: Sample) -> Float[Array, ""]:
            drift = experiment.model._closed.drift + sample.disorder
            model = eqx.tree_at(lambda x: x._closed.drift, experiment.model, drift)
            return measured(miscalibrated(drive, sample.gain, sample.offset), model)

        def value(drive: Drive) -> Float[Array, ""]:
            plain = (
                measured(drive, experiment.model)
                if self.samples is None
                else averaged(sampled, self.samples)(drive)
            )
            return plain - self.penalty * total_variation(drive) if self.penalty else plain

        return value


def _objective(
    model: Model, state: BoundedState | None, cut: Cut, questions: Questions, method: Method | None
) -> Objective:
    if len(questions.labels) != 1:
        raise ValueError(
            "An objective is one number, so it takes one rank, one alpha or one epsilon."
        )
    experiment = experiment_of(model, state, cut, questions, method)
    if method is not None:
        method._require(experiment.request)
    return Objective(experiment, is_free=method is None)


def log_tail(
    model: Model, state: BoundedState | None, *, cut: Cut, rank: int, method: Method | None = None
) -> Objective:
    """ln ε_D, the log of the norm beyond the `rank` largest Schmidt values, as a function of a
    drive.

    `optimize` plans it for its family, searches by a cheap method, and reports certified values.
    Called on its own it plans for each drive. Under `jit` or `vmap` it cannot see the drive, so it
    takes an exact state in double precision, or the `method` that `plan` gave.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        state: The start, or None for the spectrum of the propagator.
        cut: A count of leading sites, or a collection of sites.
        rank: D.
        method: Keep to this method. Only the sizes that it leaves open are planned.

    Returns:
        A differentiable function from a drive to one number.

    >>> pair = jd.Lattice((2,))
    >>> model, start = jd.Hamiltonian(pair, jd.terms("XX", [(0, 1)])), jd.product_state(pair, "0")
    >>> print(f"{log_tail(model, start, cut=1, rank=1)(0.1):.4f}")
    -2.3043
    """
    return _objective(model, state, cut, Questions.of(rank, None, None), method)


def renyi(
    model: Model,
    state: BoundedState | None,
    *,
    cut: Cut,
    alpha: float,
    method: Method | None = None,
) -> Objective:
    """The Rényi entropy E_α at a cut, as a function of a drive.

    `optimize` plans it for its family, searches by a cheap method, and reports certified values.
    Called on its own it plans for each drive. Under `jit` or `vmap` it cannot see the drive, so it
    takes an exact state in double precision, or the `method` that `plan` gave.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        state: The start, or None for the spectrum of the propagator.
        cut: A count of leading sites, or a collection of sites.
        alpha: The order, in [0, ∞].
        method: Keep to this method. Only the sizes that it leaves open are planned.

    Returns:
        A differentiable function from a drive to one number.

    >>> pair = jd.Lattice((2,))
    >>> model, start = jd.Hamiltonian(pair, jd.terms("XX", [(0, 1)])), jd.product_state(pair, "0")
    >>> print(f"{renyi(model, start, cut=1, alpha=2)(np.pi / 4):.4f}")
    0.6931
    """
    return _objective(model, state, cut, Questions.of(None, alpha, None), method)


def soft_rank(
    model: Model,
    state: BoundedState | None,
    *,
    cut: Cut,
    epsilon: float,
    width: float = SOFT_WIDTH,
    method: Method | None = None,
) -> Objective:
    """A smooth count of the Schmidt values that an error of `epsilon` needs, as a function of a
    drive.

    `optimize` plans it for its family, searches by a cheap method, and reports certified values.
    Called on its own it plans for each drive. Under `jit` or `vmap` it cannot see the drive, so it
    takes an exact state in double precision, or the `method` that `plan` gave.

    Args:
        model: A `Hamiltonian` or a `Lindbladian`.
        state: The start, or None for the spectrum of the propagator.
        cut: A count of leading sites, or a collection of sites.
        epsilon, width: As for `Spectrum.soft_rank`.
        method: Keep to this method. Only the sizes that it leaves open are planned.

    Returns:
        A differentiable function from a drive to one number.

    >>> pair = jd.Lattice((2,))
    >>> model, start = jd.Hamiltonian(pair, jd.terms("XX", [(0, 1)])), jd.product_state(pair, "0")
    >>> print(f"{soft_rank(model, start, cut=1, epsilon=1e-6)(0.1):.2f}")
    2.00
    """
    return _objective(model, state, cut, Questions.of(None, None, epsilon, width), method)
