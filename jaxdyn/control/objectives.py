"""The three objectives of a spectrum, and pieces from which to build others."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import chebyshev

from jaxdyn.control.robustness import (
    Sample,
    averaged,
    checked_level,
    drawn_samples,
    quantile,
    with_drift,
)
from jaxdyn.drives.domains import Domain
from jaxdyn.drives.drive import Drive, as_drive, miscalibrated, recorded
from jaxdyn.drives.family import Family
from jaxdyn.drives.filters import low_passed
from jaxdyn.drives.smooth import Smooth
from jaxdyn.methods.experiment import Experiment
from jaxdyn.methods.method import Method
from jaxdyn.methods.planning import checked, experiment_of, planned
from jaxdyn.methods.questions import Questions
from jaxdyn.model.lattice import Cut
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.terms import Terms
from jaxdyn.spectra.spectrum import SOFT_WIDTH
from jaxdyn.states.measurable import BoundedState
from jaxdyn.support.checks import integer, is_known, numbers
from jaxdyn.support.printing import counted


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


def filtered(drive: Drive, bandwidth: ArrayLike) -> Drive:
    """The drive behind a Gaussian low-pass filter, as a modulator of finite speed plays it.

    The drive counts as zero outside its window, and the result has the same window and no delay.
    What the filter spreads beyond the window is lost: pin the `ends` at 0 to keep that small.

    Args:
        drive: Any drive.
        bandwidth: The angular frequency at which an amplitude is halved.

    Returns:
        A `Polynomial`, differentiable in both arguments. If `jit` or `vmap` hides the bandwidth, or
        outside `optimize` the duration, it is a `Smooth` drive of the same values, which is slower.

    >>> step = filtered(jd.Pulse([0.0, 1.0], 2.0), bandwidth=20.0)
    >>> print(step(jnp.array([0.5, 1.0, 1.5]))[:, 0].round(6) + 0)
    [0.  0.5 1. ]
    """
    family = searched_family.get()
    return low_passed(drive, bandwidth, None if family is None else family.duration)


# The family that `optimize` is searching. An objective within a user's function plans for it.
searched_family: contextvars.ContextVar[Family | None] = contextvars.ContextVar(
    "family", default=None
)


@contextlib.contextmanager
def planning_for(domain: Domain) -> Iterator[None]:
    """Let the objectives that are called within plan for the domain's drives."""
    token = searched_family.set(domain._only_family)
    try:
        yield
    finally:
        searched_family.reset(token)


# From an experiment, a drive and a model to one number.
Measure = Callable[[Experiment, Drive, Model], Float[Array, ""]]


def first_answer(experiment: Experiment, drive: Drive, model: Model) -> Float[Array, ""]:
    return experiment.questions.answers(experiment.spectrum(drive, model))[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """A function of a drive that knows its question, so that a method can be planned for it.

    Attributes:
        is_free: Whether any method may be taken, and not only one of the experiment's kind.
        samples, level: Its value is the mean over these or, with a level, that quantile.
        penalty: This multiple of the drive's total variation is subtracted.
    """

    experiment: Experiment
    is_free: bool = False
    measure: Measure = first_answer
    samples: Sample | None = None
    level: float | None = None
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

        def sampled(drive: Drive, sample: Sample) -> Float[Array, ""]:
            played = miscalibrated(drive, sample.gain, sample.offset)
            return self.measure(experiment, played, with_drift(experiment.model, sample.disorder))

        def value(drive: Drive) -> Float[Array, ""]:
            if self.samples is None:
                plain = self.measure(experiment, drive, experiment.model)
            elif self.level is None:
                plain = averaged(sampled, self.samples)(drive)
            else:
                plain = quantile(sampled, self.samples, self.level)(drive)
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


def robust(
    objective: Objective,
    samples: int = 8,
    *,
    gain: float = 0.0,
    offset: float = 0.0,
    disorder: Terms | None = None,
    quantile: float | None = None,
    seed: int = 0,
) -> Objective:
    """The mean or a quantile of an objective over random errors, as `[optimize.average]` gives it.

    Args:
        objective: From `log_tail`, `renyi` or `soft_rank`. `optimize` still plans its method.
        samples, seed: How many normal samples, and what draws them.
        gain, offset: The standard deviations of each control's factor, and of what is added to it.
        disorder: Terms that are added to the drift, each with a standard normal factor of its own.
        quantile: A level from 0, the lowest sample, to 1, in place of the mean.

    Returns:
        A differentiable function from a drive to one number.

    >>> pair = jd.Lattice((2,))
    >>> model, start = jd.Hamiltonian(pair, jd.terms("XX", [(0, 1)])), jd.product_state(pair, "0")
    >>> entropy, fields = renyi(model, start, cut=1, alpha=2), jd.terms("Z", [0, 1], 0.3)
    >>> bool(robust(entropy, disorder=fields, quantile=0)(0.5) < entropy(0.5))
    True
    """
    if not isinstance(objective, Objective) or objective.samples is not None:
        raise TypeError(
            "robust() takes the result of log_tail, renyi or soft_rank. For a function of your "
            "own use averaged or quantile, with miscalibrated or disordered."
        )
    if numbers([gain, offset], "gain and offset", real=True).min() < 0:
        raise ValueError("gain and offset are standard deviations, so they cannot be under zero.")
    count, model = integer(samples, "samples", 1), objective.experiment.model
    terms = Terms() if disorder is None else disorder
    drawn = drawn_samples(model, count, integer(seed, "seed", 0), gain, offset, terms)
    level = None if quantile is None else checked_level(quantile)
    return dataclasses.replace(objective, samples=drawn, level=level)
