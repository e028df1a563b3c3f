"""Exact state, light cone or MPS: which of them a job takes, and the width of a window."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdyn.app.config import Method
from jaxdyn.app.measure import ENTROPY_MARGIN, MARGIN, Meter, Questions, Route
from jaxdyn.app.problem import Problem
from jaxdyn.app.run import say
from jaxdyn.drives.drive import Drive
from jaxdyn.lightcone.derivatives import SLACK, amplitude_unit, derivative_bounds
from jaxdyn.lightcone.paths import Cells
from jaxdyn.lightcone.windows import Cone, amplitudes_that_fit, too_far
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.states import factors_of
from jaxdyn.mpo.evolution import work_of

# A window of up to so many amplitudes is worth its time, if it brings the floor within so many
# margins. The last is all that memory allows.
_WORTH = ((2**20, 1), (2**22, 10), (math.inf, 50))
# A window of about so many amplitudes shows how deep the questions go.
_PROBE = 2**12
# A search window is wide enough if two more sites change no answer by this.
_CONVERGED = 1e-2
_MPS = ' Shorten the time, ask for less depth, or take an MPS with method = "mps" and bond.'


def _method(section: Any) -> Method:
    implied: dict[str, Method] = {"window": "lightcone", "bond": "mps", "tolerance": "mps"}
    method: Method = section.method or "auto"
    for key, own in implied.items():
        if getattr(section, key) is not None:
            if method not in ("auto", own):
                raise ValueError(f'{key} belongs to method = "{own}", not "{method}". Remove one.')
            method = own
    if method == "mps" and section.bond is None:
        raise ValueError('bond is missing. method = "mps" needs it, as in bond = 64.')
    return method


def meter_for(problem: Problem, section: Any, *, gradient: bool) -> Meter:
    """The meter that a section asks for. A light cone may have its window yet to be fitted."""
    method, closed = _method(section), isinstance(problem.model, Hamiltonian)
    probes = ("state",) if method == "mps" else ("state", "propagator")
    possible = closed and section.probe in probes
    if method in ("auto", "exact"):
        try:
            meter = Meter.of(problem, section)
            if gradient:
                meter.require_gradient_memory(meter.first_digits)
            return meter
        except MemoryError:
            entangled = section.probe == "state" and factors_of(problem.start()) is None
            if method == "exact" or not possible or entangled:
                raise
        say(f"An exact state of {problem.model.lattice.size} sites does not fit in memory.")
        method = "lightcone"
    if not possible:
        listed = " or ".join(f'"{x}"' for x in probes)
        raise ValueError(f'method = "{method}" needs a model without jumps, and probe = {listed}.')
    if method == "mps":
        say(f"Method: an MPS of bond {section.bond}.")
        return Meter.of(
            problem, section, Route("mps", bond=section.bond, tolerance=section.tolerance)
        )
    return Meter.of(problem, section, Route("lightcone", section.window))


class Windows:
    """The windows about a meter's cut, with their bounds under every drive that `cells` cover."""

    def __init__(self, meter: Meter, cells: Cells | Drive, *, gradient: bool):
        model: Any = meter.problem.model
        cone, self.meter, power = Cone.of(model), meter, 1 + (meter.probe == "propagator")
        place = cone.geometry.at_cut(meter.problem.brief_cut, model.lattice)
        room = amplitudes_that_fit(meter.first_digits) / (4 if gradient else 1)
        self.widths = np.arange(2, cone.widest(place, room ** (1 / power)) + 1)
        cells = cone.cells(cells) if isinstance(cells, Drive) else cells
        self.cone, self.place, self.cells = cone, place, cells
        self.bounds = np.asarray(
            cone.leaks([(place, width) for width in self.widths.tolist()], cells)
        )
        sites = place.order[: self.widths[-1]]
        logs = power * np.log(cone.geometry.dims[sites]) * [place.side[sites], ~place.side[sites]]
        sides = np.cumsum(logs, axis=1)[:, 1:]
        self.sizes, self.ranks = (np.exp(x).round() for x in (sides.sum(0), sides.min(0)))
        # No tail is over 1, so some questions are out of reach whatever the state.
        if meter.route.window is None:
            flat = np.full(int(self.ranks[-1]), self.ranks[-1] ** -0.5)
            self._least([np.eye(len(flat))[0], flat], any)

    def _at(self, width: int, **changes: Any) -> Meter:
        route = Route("lightcone", int(width), certified=changes.pop("certified", False))
        return dataclasses.replace(self.meter, route=route, **changes)

    @functools.cached_property
    def derivative_bounds(self) -> np.ndarray:
        """For each width, the bound on a derivative along any change with |δu_c(t)| ≤ 1."""
        return np.asarray(
            derivative_bounds(self.cone, self.place, self.widths.tolist(), self.cells)
        )

    @functools.cached_property
    def _bounds_with_derivative(self) -> np.ndarray:
        """The bounds of values, or those of derivatives on the same scale where they are larger."""
        large_change = float(amplitude_unit(self.cone.strengths, self.cells))
        return np.maximum(self.bounds, self.derivative_bounds * large_change / SLACK)

    def _least(self, spectra: Sequence[np.ndarray], join: Any = all) -> int:
        """The least width that serves each question that some window can serve."""
        if not (width := max(self._least_for_each(spectra, join, self.bounds))):
            aim = ", ".join(self.meter.questions.labels) or "this time"
            raise ValueError(too_far(self.bounds[-1], self.widths[-1], aim) + _MPS)
        return width

    def _least_for_each(
        self, spectra: Sequence[np.ndarray], join: Any, bounds: np.ndarray
    ) -> list[int]:
        """For each question, the least width whose bound serves it, or 0 if none does."""
        chosen = []
        for question in self.meter.questions.each() or [Questions([], [], [1e-7], 1.0)]:
            fitting = (
                width
                for most, slack in _WORTH
                for width, size, rank, bound in zip(
                    self.widths, self.sizes, self.ranks, bounds, strict=True
                )
                if size <= most
                and join(_serves(question, x, int(rank), bound, slack) for x in spectra)
            )
            chosen.append(int(next(fitting, 0)))
        return chosen

    def _probe(self, drives: Sequence[Drive]) -> tuple[Meter, int | None, list[np.ndarray]]:
        """A small window, the digits that it needs for the tails, and its spectra."""
        questions = dataclasses.replace(self.meter.questions, alpha=[])
        enough = min(2 * max(questions.rank, default=0), self.ranks[-1])
        roomy = (self.sizes >= _PROBE) & (self.ranks >= enough)
        small = self._at(self.widths[roomy.argmax() if roomy.any() else -1], questions=questions)
        digits, spectra = small.first_digits, []
        for drive in drives:
            digits, spectrum, *_ = small.settle(drive, digits, 1)
            spectra.append(np.asarray(spectrum.values))
        return small, digits, spectra

    def certified(self, drives: Sequence[Drive], *, with_derivative: bool = False) -> Meter:
        """The meter whose floor resolves the questions for drives like these."""
        meter = self.meter
        if meter.route.window is None:
            _, digits, spectra = self._probe(drives)
            width = self._least(spectra)
            if with_derivative:
                width = max(
                    width, *self._least_for_each(spectra, all, self._bounds_with_derivative)
                )
            meter = self._at(width, certified=True, setting=digits or "off")
        index = self._index(meter)
        bound = self.bounds[index]
        say(
            f"Method: a light cone, on a window of {meter.route.window} sites. Its bound is "
            f"{bound:.2g}."
        )
        if with_derivative:
            say(f"The bound on its derivative is {self.derivative_bounds[index]:.2g}.")
        # More digits are of no use beneath the bound of the window.
        return (
            dataclasses.replace(meter, setting="off")
            if meter.setting == "auto" and bound > 1e-13
            else meter
        )

    def _index(self, meter: Meter) -> int:
        return min(int(np.searchsorted(self.widths, meter.route.window or 0)), len(self.widths) - 1)

    def derivative_summary(self, meter: Meter, values: np.ndarray) -> dict[str, Any]:
        """The bound on the derivative in a meter's window, and the gradients left open."""
        index, questions = self._index(meter), meter.questions
        rank, bound = int(self.ranks[index]), self._bounds_with_derivative[index]
        unresolved = [
            label
            for label, question in zip(questions.labels, questions.each(), strict=True)
            if not _serves(question, values, rank, bound, 1)
        ]
        if unresolved:
            say(
                f"Warning: the gradient of {', '.join(unresolved)} could be changed by what the "
                "window leaves out. A larger window lowers the bound on the derivative."
            )
        return {
            "derivative_bound": float(self.derivative_bounds[index]),
            "unresolved_gradients": unresolved,
        }

    def for_search(self, drives: Sequence[Drive]) -> Meter:
        """The least window on which the answers have settled. Its floor leaves the rest out."""
        if (width := self.meter.route.window) is None:
            _, digits, spectra = self._probe(drives)
            width, answers = self._least(spectra, any), None
            roomy = self.widths[
                (self.ranks > max(self.meter.questions.rank, default=0)) & (self.sizes >= 64)
            ]
            for wider in roomy[::2][roomy[::2] <= width]:
                meter, previous = self._at(wider), answers
                answers = np.array([meter.read(drive, digits)[1] for drive in drives])
                if previous is not None and np.all(np.abs(answers - previous) <= _CONVERGED):
                    width = wider - 2
                    break
        say(f"The search runs on a light cone's window of {width} sites.")
        return self._at(width)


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


def say_work(meter: Meter, drive: Drive) -> None:
    """For an MPS, say how long an evolution under this drive is likely to take."""
    model, route = meter.problem.model, meter.route
    if route.bond is not None and isinstance(model, Hamiltonian):
        say(f"One evolution takes {work_of(model, drive, route.bond, route.tolerance)}.")


def fitted(meter: Meter, cells: Cells | Drive, drives: Sequence[Drive]) -> Meter:
    """`meter`, with its window chosen if it takes a light cone."""
    if meter.route.method != "lightcone":
        return meter
    return Windows(meter, cells, gradient=False).certified(drives)
