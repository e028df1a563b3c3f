"""The width of a light cone's window, fitted to the questions and not to a given error."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxdyn.locality.cone import Cone, OutOfReach, amplitudes_that_fit, places_and_norms, too_far
from jaxdyn.locality.derivatives import SLACK, amplitude_unit, derivative_bounds
from jaxdyn.locality.paths import cells_within
from jaxdyn.methods.experiment import Experiment, Survey
from jaxdyn.methods.method import size_of
from jaxdyn.methods.opening import AFFORDABLE
from jaxdyn.methods.questions import ENTROPY_MARGIN, MARGIN, Questions
from jaxdyn.model.terms import Terms
from jaxdyn.support.checks import PrecisionWarning, warn

if TYPE_CHECKING:
    from jaxdyn.methods.light_cone import LightCone

# A window of up to so many amplitudes is worth its time, if it brings the floor within so many
# margins. The last is all that memory allows.
_WORTH = ((AFFORDABLE, 1), (2**22, 10), (math.inf, 50))
# A window of about so many amplitudes shows how deep the questions go.
_PILOT = 2**12
# A search window is wide enough if two more sites change no answer by this.
_CONVERGED = 1e-2
# A mean is resolved within this share of the observable's norm, and a search needs the second.
_MEAN_MARGIN, _SEARCH_MARGIN = 1e-5, 1e-3

Values = Float[np.ndarray, " values"]
# Whether a window must serve `all` of some spectra, or `any`.
Quantifier = Callable[[Iterable[bool]], bool]


class WindowSizes:
    """The windows about an experiment's cut, with their bounds for every drive of a survey.

    Attributes:
        widths: All that fit memory.
        bounds, sizes, ranks: For each width, its bound, its amplitudes and its Schmidt values.
    """

    def __init__(self, method: "LightCone", experiment: Experiment, survey: Survey):
        self.method, self.experiment, self.survey = method, experiment, survey
        self.cone = cone = Cone.of(experiment.request.model)
        self.place = place = cone.geometry.at_cut(experiment.cut, cone.model.lattice)
        first = survey.drives[0]
        if survey.bounds is None:
            self.cells = cone.exposure(first, survey.times).cells
        else:
            self.cells = cells_within(survey.bounds, max(float(x.duration) for x in survey.drives))
        power = experiment.task.copies
        room = amplitudes_that_fit(experiment.digits) / (4 if survey.gradients else 1)
        self.widths = np.arange(2, cone.widest(place, room ** (1 / power)) + 1)
        self.bounds = np.asarray(cone.leaks([(place, n) for n in self.widths.tolist()], self.cells))
        sites = place.order[: self.widths[-1]]
        logs = power * np.log(cone.geometry.dims[sites]) * [place.side[sites], ~place.side[sites]]
        sides = np.cumsum(logs, axis=1)[:, 1:]
        self.sizes, self.ranks = (np.exp(x).round() for x in (sides.sum(0), sides.min(0)))

    def _at(self, width: int, *, certified: bool, raises_digits: bool | None = None) -> Experiment:
        method = dataclasses.replace(self.method, error=None, width=int(width), certified=certified)
        return self.experiment.by(method, raises_digits=raises_digits)

    def _index(self, width: int) -> int:
        return min(int(np.searchsorted(self.widths, width)), len(self.widths) - 1)

    def _out_of_reach(self, aim: str, best: float) -> int:
        """Refuse an aim that no window meets. An uncertified method takes a wide one instead."""
        if not self.method.certified:
            return int(self.widths[self.sizes <= max(AFFORDABLE, self.sizes[0])][-1])
        request = self.experiment.request._replace(drive=self.survey.drives[-1])
        words = f"{too_far(best, self.widths[-1], aim)} Shorten the time, or ask for less depth."
        raise OutOfReach(f"{words} {self.method._advice(request)}")

    @functools.cached_property
    def derivative_bounds(self) -> Float[np.ndarray, " widths"]:
        """For each width, the bound on a derivative along any change with |δu_c(t)| ≤ 1."""
        return np.asarray(
            derivative_bounds(self.cone, self.place, self.widths.tolist(), self.cells)
        )

    @functools.cached_property
    def _bounds_with_derivative(self) -> Float[np.ndarray, " widths"]:
        """The bounds of values, or those of derivatives on the same scale where they are larger."""
        large_change = float(amplitude_unit(self.cone.strengths, self.cells))
        return np.maximum(self.bounds, self.derivative_bounds * large_change / SLACK)

    def _least_for_each(
        self, spectra: Sequence[Values], of: Quantifier, bounds: np.ndarray
    ) -> list[int]:
        """For each question, the least width whose bound serves it, or 0 if none does."""
        chosen = []
        for question in self.experiment.questions.each() or [Questions(epsilon=(1e-7,))]:
            fitting = (
                width
                for most, slack in _WORTH
                for width, size, rank, bound in zip(
                    self.widths, self.sizes, self.ranks, bounds, strict=True
                )
                if size <= most
                and of(_serves(question, x, int(rank), bound, slack) for x in spectra)
            )
            chosen.append(int(next(fitting, 0)))
        return chosen

    def _least(self, spectra: Sequence[Values], of: Quantifier) -> int:
        """The least width that serves each question that some window can serve."""
        if not (width := max(self._least_for_each(spectra, of, self.bounds))):
            return self._out_of_reach(
                ", ".join(self.experiment.questions.labels) or "this time", self.bounds[-1]
            )
        return width

    def _least_for_error(self, error: float) -> int:
        if not self.bounds[-1] <= error:
            return self._out_of_reach(f"error={error:.2g}", self.bounds[-1])
        return int(self.widths[np.argmax(self.bounds <= error)])

    def _least_for_means(self, margin: float) -> int:
        """The least width that serves the observables, or 0 if there are none."""
        groups = tuple(group for x in self.experiment.observables for group in x.groups)
        if not groups:
            return 0
        places, _ = places_and_norms(self.cone, Terms(groups))
        least, best = max(len(group.dims) for group in groups), 2.0
        for width, size in zip(self.widths.tolist(), self.sizes, strict=True):
            if width >= least:
                best = 2 * float(self.cone.leaks([(x, width) for x in places], self.cells).max())
                # A large window has to be content with the looser margin.
                if best <= (margin if size < AFFORDABLE else max(margin, _SEARCH_MARGIN)):
                    return width
        return self._out_of_reach("these means", best)

    def _pilot(self) -> tuple[int | None, list[Values]]:
        """The digits that a small window needs for the tails, and its spectrum for each drive."""
        # No tail is over 1, so some questions are out of reach whatever the state.
        flat = np.full(int(self.ranks[-1]), self.ranks[-1] ** -0.5)
        self._least([np.eye(1, len(flat))[0], flat], any)
        questions = dataclasses.replace(self.experiment.questions, alpha=())
        enough = min(2 * max(questions.rank, default=0), self.ranks[-1])
        roomy = (self.sizes >= _PILOT) & (self.ranks >= enough)
        small = self._at(self.widths[roomy.argmax() if roomy.any() else -1], certified=False)
        spectra = []
        small = dataclasses.replace(small, questions=questions)
        for drive in self.survey.drives:
            small, reading = small.settled(drive, rungs=1)
            spectra.append(np.asarray(reading.spectrum.values))
        return small.digits, spectra

    @property
    def _is_only_for_means(self) -> bool:
        return bool(self.experiment.observables) and not self.experiment.questions.labels

    def fitted(self) -> Experiment:
        """The experiment on the least window whose floor resolves the questions."""
        method, experiment = self.method, self.experiment
        if (width := method.width) is None:
            digits, error = experiment.digits, size_of(method.error, "error")
            width = self._least_for_means(error or _MEAN_MARGIN)
            if error is not None and not self._is_only_for_means:
                width = max(width, self._least_for_error(error))
            elif not self._is_only_for_means:
                digits, spectra = self._pilot()
                width = max(width, self._least(spectra, all))
                if self.survey.gradients:
                    width = max(
                        width, *self._least_for_each(spectra, all, self._bounds_with_derivative)
                    )
            experiment = self._at(
                width,
                certified=method.certified,
                raises_digits=experiment.raises_digits and error is not None,
            ).with_digits(digits)
        index = self._index(width)
        experiment.report(
            f"Method: a light cone, on a window of {width} sites. Its bound is "
            f"{self.bounds[index]:.2g}."
        )
        if self.survey.gradients:
            experiment.report(
                f"The bound on its derivative is {self.derivative_bounds[index]:.2g}."
            )
        # More digits are of no use beneath the bound of the window.
        is_useful = self.bounds[index] <= 1e-13 or not method.certified
        return experiment.by(
            experiment.method, raises_digits=experiment.raises_digits and is_useful
        )

    def for_search(self) -> Experiment:
        """The experiment on the least window whose answers have settled, with no bound."""
        if (width := self.method.width) is not None:
            self._warn_unless_certifiable(width)
        elif self._is_only_for_means:
            self._least_for_means(size_of(self.method.error, "error") or _MEAN_MARGIN)
            width = self._least_for_means(_SEARCH_MARGIN)
        else:
            width = self._converged_width()
        self.experiment.report(f"The search runs on a light cone's window of {width} sites.")
        return self._at(width, certified=False)

    def _converged_width(self) -> int:
        digits, spectra = self._pilot()
        if (error := size_of(self.method.error, "error")) is None:
            widest = self._least(spectra, any)
        else:
            self._warn_unless_certifiable(widest := self._least_for_error(error))
        roomy = self.widths[
            (self.ranks > max(self.experiment.questions.rank, default=0)) & (self.sizes >= 64)
        ]
        answers = None
        for width in roomy[::2][roomy[::2] <= widest]:
            trial, previous = self._at(width, certified=False).with_digits(digits), answers
            answers = np.array([trial.read(drive).answers for drive in self.survey.drives])
            if previous is not None and np.all(np.abs(answers - previous) <= _CONVERGED):
                return int(width) - 2
        return widest

    def _warn_unless_certifiable(self, width: int) -> None:
        """Say before a search that the window which the user chose will leave its result open."""
        if not self.method.certified or not self.experiment.questions.labels:
            return
        index, own = self._index(width), self._at(width, certified=False)
        spectra = [np.asarray(own.read(drive).spectrum.values) for drive in self.survey.drives]
        (question, *_), rank = self.experiment.questions.each(), int(self.ranks[index])
        if self.bounds[index] and not any(
            _serves(question, x, rank, self.bounds[index], 100) for x in spectra
        ):
            warn(
                f"A window of {width} sites has a bound of up to {self.bounds[index]:.2g}, so the "
                f"{question.labels[0]} that this search finds is unlikely to be certified. Leave "
                "the window to be chosen, or take a larger one.",
                PrecisionWarning,
            )

    def derivative_summary(self, values: Values) -> dict[str, object]:
        """The bound on the derivative in the method's window, and the gradients left open."""
        index, questions = self._index(self.method.width or 0), self.experiment.questions
        rank, bound = int(self.ranks[index]), self._bounds_with_derivative[index]
        unresolved = [
            label
            for label, question in zip(questions.labels, questions.each(), strict=True)
            if not _serves(question, values, rank, bound, 1)
        ]
        if unresolved:
            self.experiment.report(
                f"Warning: the gradient of {', '.join(unresolved)} could be changed by what the "
                "window leaves out. A larger window lowers the bound on the derivative."
            )
        return {
            "derivative_bound": float(self.derivative_bounds[index]),
            "unresolved_gradients": unresolved,
        }


def _serves(question: Questions, values: np.ndarray, rank: int, bound: float, slack: float) -> bool:
    """Whether a window of this rank and bound would resolve one question, for such a spectrum."""
    if not question.alpha:
        depth = min(question.epsilon or [float(np.linalg.norm(values[question.rank[0] :]))])
        return (rank > max(question.rank, default=0)) and 1.5 * bound <= slack * MARGIN * depth
    # An entropy near order 1 behaves like that of a slightly smaller one.
    alpha = min(question.alpha[0], 10) if abs(question.alpha[0] - 1) > 0.1 else 0.9
    listed = np.pad(values, (0, rank))[:rank]
    low, high = (np.sum(np.maximum(listed + x * bound, 0) ** (2 * alpha)) for x in (-1, 1))
    gap = (high - low + rank ** (1 - alpha) * bound ** (2 * alpha)) / abs(1 - alpha)
    return alpha > 0 and 2 * gap <= slack**1.5 * ENTROPY_MARGIN * low
