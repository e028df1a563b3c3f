"""The way from a drive to the answers of some questions, and the precision that they need."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Literal, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxdyn.drives.domains import starting_points
from jaxdyn.drives.drive import Drive, Piecewise, recorded
from jaxdyn.drives.family import Family
from jaxdyn.drives.smooth import Smooth
from jaxdyn.measures.expectation import expectation
from jaxdyn.measures.sampling import sample
from jaxdyn.measures.schmidt import schmidt
from jaxdyn.methods.calls import evolve, first_order, propagator, request_for
from jaxdyn.methods.exact import Exact
from jaxdyn.methods.method import Method, Request
from jaxdyn.methods.questions import MARGIN, Questions
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut
from jaxdyn.model.lindbladian import Model
from jaxdyn.model.terms import Terms
from jaxdyn.precision.fixed import MAX_DIGITS, limbs_for
from jaxdyn.spaces.space import Space
from jaxdyn.spectra.spectrum import Spectrum, stacked
from jaxdyn.states.abilities import Feature, Task, supports
from jaxdyn.states.measurable import BoundedState, Measurable
from jaxdyn.states.state import State
from jaxdyn.support.checks import AnyArray, require_memory
from jaxdyn.support.machine import device_memory, largest_chunk
from jaxdyn.support.pytrees import replaced
from jaxdyn.support.rules import Arrays
from jaxdyn.tensors.cuts import leading_count

Probe = Literal["state", "first_order", "propagator"]
_LADDER = (36, 60, 100, MAX_DIGITS)
# Digits rise by themselves only for a state of up to so many bytes in double precision, if it
# would otherwise have been held in a sector. Limbs within a sector have a slower form.
_MOST_WITH_DIGITS, _MOST_IN_A_SECTOR = 2**26, 2**18


class Survey(NamedTuple):
    """The drives for which a method is sized.

    Attributes:
        drives: A few typical ones, whose spectra show how deep the questions go.
        bounds: The range of each control, if the method has to serve every drive within it, and
            not only the first of `drives`.
        gradients: Whether it has to serve the gradients too.
        times: The output times of a scan.
    """

    drives: Sequence[Drive]
    bounds: Float[np.ndarray, "controls 2"] | None = None
    gradients: bool = False
    times: Float[Array, " times"] | None = None

    @staticmethod
    def of_drive(drive: Drive, *, gradients: bool = False) -> "Survey":
        return Survey([drive], None, gradients)

    @staticmethod
    def of_family(family: Family, seed: int = 0, *, gradients: bool = False) -> "Survey":
        """Two starts of a search, and the drive at the top of the range."""
        points = (*starting_points(family, 2, seed), jnp.ones(family.size))
        bounds = np.column_stack([family.limits.low, family.limits.high])
        return Survey([family.sketch(x) for x in points], bounds, gradients)

    @staticmethod
    def of_batch(
        drives: Sequence[Piecewise], amplitudes: Float[np.ndarray, "drives intervals controls"]
    ) -> "Survey":
        """The first few drives of a batch, and the range of them all."""
        low, high = amplitudes.min(axis=(0, 1)), amplitudes.max(axis=(0, 1))
        # Before the first edge the controls are off.
        if drives[0].edges[0] > 0:
            low, high = np.minimum(low, 0), np.maximum(high, 0)
        return Survey(drives, None if len(amplitudes) == 1 else np.column_stack([low, high]))


class Reading(NamedTuple):
    """A spectrum, the answers from it, and which of those stand well clear of its floor."""

    spectrum: Spectrum
    answers: Float[AnyArray, " answers"]
    resolved: Bool[AnyArray, " answers"]


@dataclasses.dataclass(frozen=True, eq=False)
class Experiment:
    """A model, a start, what is asked at a cut, and the method that answers.

    Attributes:
        start: None for the propagator.
        observables: Sums of terms whose means are asked for too.
        raises_digits: Whether the precision may rise until the answers stand.
        report: Takes a line about each choice that is made.
        apparatus: From the drive that is asked for to the one that the model feels.
    """

    model: Model
    start: BoundedState | None
    cut: Cut
    questions: Questions
    method: Method = Exact()
    probe: Probe = "state"
    observables: tuple[Terms, ...] = ()
    raises_digits: bool = True
    report: Callable[[str], None] = lambda line: None
    apparatus: Callable[[Drive], Drive] = lambda drive: drive
    # The compiled readings, which copies with another method share.
    _programs: dict[Hashable, Callable[[Drive], Reading]] = dataclasses.field(default_factory=dict)

    def by(self, method: Method, *, raises_digits: bool | None = None) -> Self:
        """The same experiment by another method."""
        raises_digits = self.raises_digits if raises_digits is None else raises_digits
        return dataclasses.replace(self, method=method, raises_digits=raises_digits)

    @functools.cached_property
    def request(self) -> Request:
        """What the method is asked for, under a drive of unit length."""
        features = Feature.TRACING
        if self.questions.labels:
            is_leading = leading_count(self.model.lattice, self.model.lattice.sides(self.cut)[0])
            features |= Feature.SCHMIDT | (Feature.NONE if is_leading else Feature.ANY_CUT)
        request = request_for(
            self.model,
            self.start,
            1.0,
            features | (Feature.EXPECTATION if self.observables else Feature.NONE),
        )
        return request._replace(task=Task.FIRST_ORDER) if self.probe == "first_order" else request

    @property
    def task(self) -> Task:
        return self.request.task

    @property
    def digits(self) -> int | None:
        return getattr(self.method, "digits", None)

    @property
    def space(self) -> Space | None:
        """That of the state, if it is held exactly."""
        return self.method._space(self) if isinstance(self.method, Exact) else None

    @property
    def has_spectrum(self) -> bool:
        """Whether the method gives a spectrum at all. If not, only means can be asked for."""
        has_a_cut = self.model.lattice.size > 1
        return has_a_cut and supports(self.method.abilities, self.task, Feature.SCHMIDT)

    def result(
        self, drive: Drive | float, model: Model | None = None, times: ArrayLike | None = None
    ) -> Measurable:
        """The state or the operator, perhaps under another model."""
        model = model or self.model
        drive = self.apparatus(drive) if isinstance(drive, Drive) else drive
        if self.start is None:
            return propagator(model, drive, method=self.method)
        if self.probe == "first_order":
            return first_order(
                cast(Hamiltonian, model),
                cast(State, self.start),
                drive,
                cut=self.cut,
                method=self.method,
            )
        return evolve(model, self.start, drive, times=times, method=self.method)

    def spectrum(self, drive: Drive | float, model: Model | None = None) -> Spectrum:
        """The spectrum at the cut. It is one NaN if the method has none."""
        if not self.has_spectrum:
            return Spectrum(np.full(1, np.nan), np.nan)
        return schmidt(self.result(drive, model), self.cut)

    @property
    def error_is_estimate(self) -> bool:
        """Whether the floor rests on something that is not proved."""
        start = self.start
        return start is not None and (start.error_is_estimate or self.method._estimates(self))

    @functools.cached_property
    def n_values(self) -> int:
        """The number of Schmidt values. Finding it traces, and so checks, the whole way."""
        return jax.eval_shape(lambda: self.spectrum(1.0)).values.size

    def read(self, drive: Drive) -> Reading:
        """The spectrum of `drive` at the present precision, and what it answers."""

        def reading(drive: Drive) -> Reading:
            spectrum = self.spectrum(drive)
            return Reading(
                spectrum, self.questions.answers(spectrum), self.questions.resolved(spectrum)
            )

        program = self._programs.setdefault((self.method, self.questions), jax.jit(reading))
        spectrum, answers, resolved = program(recorded(drive))
        if self.has_spectrum:
            check_finite(spectrum.floor)
        return Reading(spectrum, np.asarray(answers), np.asarray(resolved))

    def measures_of(self, drive: Drive) -> dict[str, Array]:
        """All that a batch of spectra keeps of one drive."""
        spectrum, questions = self.spectrum(drive), self.questions
        lower, upper = spectrum.renyi_bounds(np.array(questions.alpha, float))
        return {
            "schmidt_values": spectrum.values,
            "floor": spectrum.floor,
            "answers": questions.answers(spectrum),
            "resolved": questions.resolved(spectrum),
            "renyi_lower": lower,
            "renyi_upper": upper,
            "rank_at_epsilon": spectrum.rank(np.array(questions.epsilon, float)),
        }

    def scanned(
        self,
        drive: Drive,
        times: Float[np.ndarray, " times"],
        cuts: Sequence[Cut],
        shots: tuple[int, int] | None = None,
    ) -> dict[str, Array]:
        """The spectra and the answers at each time and cut, and the means at each time.

        `shots` is a count of them for each time, and a seed.
        """
        states, shape = self.result(drive, times=times), (len(times), len(cuts))
        if not self.has_spectrum:
            spectra = Spectrum(np.full((*shape, 1), np.nan), np.full(shape, np.nan))
        elif len(cuts) > 1:
            spectra = states._spectra(cast(Sequence[int], cuts), None)
        else:
            spectra = stacked([schmidt(states, cuts[0])])
        means = (
            expectation(states, self.observables)
            if self.observables
            else jnp.zeros((len(times), 0))
        )
        drawn = {} if shots is None else {"shots": sample(cast(BoundedState, states), *shots)}
        return drawn | {
            "schmidt_values": spectra.values,
            "floor": spectra.floor,
            "answers": jax.vmap(jax.vmap(self.questions.answers))(spectra),
            "resolved": jax.vmap(jax.vmap(self.questions.resolved))(spectra),
            "observables": means,
            # A light cone has no one error. Each mean that it leaves open is NaN.
            "error": getattr(states, "error", spectra.floor.max(axis=1)),
        }

    def gradient_of(
        self, drive_from: Callable[..., Drive]
    ) -> Callable[[Sequence[AnyArray], int], Arrays]:
        """From the arguments of `drive_from`, and the number of an answer, to its gradient."""

        def answer(numbers: Arrays, which: int) -> Array:
            # Each answer is a branch of its own, so that one beneath the floor spoils no other.
            branches = [lambda s, q=q: q.answers(s)[0] for q in self.questions.each()]
            return lax.switch(which, branches, self.spectrum(drive_from(*numbers)))

        return jax.jit(jax.grad(answer))

    def with_digits(self, digits: int | None) -> Self:
        """The same experiment at another precision."""
        return self if digits == self.digits else self.by(replaced(self.method, digits=digits))

    @property
    def _may_raise_digits(self) -> bool:
        """More digits do nothing for the error of a ground state, and may cost a sector."""
        if not self.raises_digits or not supports(self.method.abilities, self.task, Feature.DIGITS):
            return False
        if self.start is None or self.start.error_is_estimate:
            return False
        plain, deep = self.with_digits(None).space, self.with_digits(_LADDER[0]).space
        if plain is None or deep is None or plain.unfolded.is_whole:
            return True
        return 16 * deep.dim <= (_MOST_WITH_DIGITS if deep.is_whole else _MOST_IN_A_SECTOR)

    def at_first_digits(self) -> Self:
        """The experiment at the precision that its ε alone calls for."""
        finest = min(self.questions.epsilon, default=1)
        if self.digits or finest * MARGIN > 1e-14 or not self._may_raise_digits:
            return self
        return self.with_digits(
            min(math.ceil(-math.log10(finest) - math.log10(MARGIN)), MAX_DIGITS)
        )

    def finer(self, resolved: Bool[AnyArray, "*drives answers"]) -> Self:
        """The experiment at the next precision, or itself if there is no call for one."""
        if resolved.all() or not self._may_raise_digits:
            return self
        if (more := next((n for n in _LADDER if n > (self.digits or 0) + 5), None)) is None:
            return self
        label = self.questions.labels[resolved.reshape(-1, resolved.shape[-1]).all(0).argmin()]
        now = "double precision" if self.digits is None else f"digits = {self.digits}"
        self.report(f"{label} is not resolved at {now}. Raising the precision to digits = {more}.")
        return self.with_digits(more)

    def settled(self, drive: Drive, rungs: int = len(_LADDER)) -> tuple[Self, Reading]:
        """The experiment at the precision that `drive` needs, and its reading there."""
        reading = self.read(drive)
        # A Smooth drive is known only to double precision.
        if (
            not rungs
            or isinstance(drive, Smooth)
            or (finer := self.finer(reading.resolved)) is self
        ):
            return self, reading
        return finer.settled(drive, rungs - 1)

    def settled_for_most(self, drives: Sequence[Drive]) -> Self:
        """The precision at which most drives can be seen. A few may nearly cancel the dynamics."""
        dim = [drive for drive in drives if not self.read(drive).resolved.all()]
        return self.settled(dim[0])[0] if 2 * len(dim) > len(drives) else self

    def _bytes(self, states: int, for_each_limb: int) -> int:
        """The memory of so many states in double precision, or of so many for each limb."""
        count = states if self.digits is None else for_each_limb * limbs_for(self.digits)
        return count * self.method._state_bytes(self)

    @property
    def gradient_bytes(self) -> int:
        """The memory of a gradient for one drive."""
        return self._bytes(40, 60)

    def require_gradient_memory(self) -> None:
        """Refuse a gradient that cannot fit, even for one drive at a time."""
        sites = getattr(self.method, "width", None) or self.model.lattice.size
        require_memory(
            self.gradient_bytes, f"A gradient on {sites} sites", "Use fewer sites or digits."
        )

    def chunk(self, copies: int = 1) -> int:
        """How many drives fit on a device at a time, with their gradients."""
        each = copies * self._bytes(64, 200)
        return min(max(device_memory() // max(4 * each, 1), 1), max(largest_chunk(), 64))


def check_finite(floor: Float[AnyArray, "*drives"]) -> None:
    """Raise unless at least one evolution gave a result."""
    if not np.isfinite(floor).any():
        raise ValueError(
            "The evolution gave no finite result: ∫‖H‖dt of one interval is near 1e9 or "
            "more. Check the units of the strengths, the amplitudes and the times."
        )
