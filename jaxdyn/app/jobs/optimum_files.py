"""What `jaxdyn optimize` says and writes of the best drive."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np

from jaxdyn import plots
from jaxdyn.app import plots as pages
from jaxdyn.app.config import OptimizeSection
from jaxdyn.app.experiments import announce, open_means, summary_of, symbols_of
from jaxdyn.app.goals import DRIVE, Demand
from jaxdyn.app.problem import Problem
from jaxdyn.app.pulse_export import format_pulse
from jaxdyn.app.run import Files, say
from jaxdyn.control.baselines import optional
from jaxdyn.control.certify import Outcome
from jaxdyn.control.constraints import Function
from jaxdyn.drives.drive import Piecewise
from jaxdyn.drives.pulse import Pulse
from jaxdyn.drives.sampling import resampled
from jaxdyn.methods.experiment import Experiment, Reading
from jaxdyn.methods.tensor import Tensor

_SYMBOLS = {"fidelity": "F", "gate": "F", "observable": r"\langle O \rangle", "duration": "T"}
# Without a rate, a continuous drive goes into pulse.csv as its values at so many middles.
_SAMPLES = 2048


@dataclasses.dataclass(frozen=True)
class Findings:
    """The outcome of a search, with the spectrum of its best drive.

    Attributes:
        objective: That of the search, by the method that certified it.
    """

    problem: Problem
    section: OptimizeSection
    outcome: Outcome
    reading: Reading
    objective: Function
    demands: Sequence[Demand]

    @property
    def _drive(self) -> Piecewise:
        point = self.outcome.optimum.drive
        return point[DRIVE] if isinstance(point, dict) else point

    @property
    def _numbers(self) -> dict[str, object]:
        """The numbers of the model that were searched, by their keys."""
        point = self.outcome.optimum.drive
        return (
            {key: x for key, x in point.items() if key != DRIVE} if isinstance(point, dict) else {}
        )

    @property
    def _label(self) -> str:
        return (self.outcome.experiment.questions.labels or [self.section.objective])[0]

    def headline(self, n_random: int) -> dict[str, object]:
        """Say the results, and give them as the summary has them."""
        (result, experiment, _), spectrum = self.outcome, self.reading.spectrum
        unresolved = announce(experiment, self.reading.resolved)
        if not experiment.questions.labels and isinstance(experiment.method, Tensor):
            # The floor of an MPS is its error, and rounding.
            unresolved += open_means(experiment, [self._label], spectrum.floor)
        summary = summary_of(experiment, [self._drive])
        shown = 13 if self.section.objective in ("fidelity", "gate") else 6
        parts = [f"{self._label}: {result.value:.{shown}g} optimised"]
        if result.constant_value is not None:
            others = {"best constant": result.constant_value, "static": result.static_value}
            others |= {f"best of {n_random} random drives": result.random_value} if n_random else {}
            # Under constraints most baselines are infeasible, and have no value to show.
            parts += [
                f"{x:.6g} {name}"
                for name, x in others.items()
                if not self.demands or np.isfinite(x)
            ]
        say(", ".join(parts))
        held = result.constant_drive
        constant = None if held is None else held(held.duration / 2)
        return summary | {
            "random_drives": n_random,
            "objective": result.value,
            "objective_name": self._label,
            "static_objective": result.static_value,
            "random_objective": result.random_value,
            "constant_objective": result.constant_value,
            "constant_amplitudes": constant,
            "steps_taken": len(result.history),
            "faulty_starts": np.flatnonzero(np.isnan(result.history).any(axis=0)),
            "unresolved": unresolved,
            "floor": spectrum.floor,
            "schmidt_values": spectrum.values,
            "controls": self.problem.controls,
            "feasible": result.feasible,
            "constraints": self._said_constraints(),
            **self._said_numbers(),
            **self._said_sampling(),
        }

    def _said_constraints(self) -> list[dict[str, object]]:
        margins, rows = self.outcome.optimum.constraints, list[dict[str, object]]()
        for demand, margin in zip(self.demands, [] if margins is None else margins, strict=True):
            value = demand.limit + demand.sign * margin
            say(f"Constraint {demand.words}: it is {value:.10g}")
            rows.append({"constraint": demand.words, "value": value, "margin": margin})
        return rows

    def _said_numbers(self) -> dict[str, object]:
        if isinstance(self.problem.config.drive.duration, list) and self._label != "duration":
            say(f"duration = {self._drive.duration:.6g}")
        for key, value in self._numbers.items():
            say(f"{key} = {np.asarray(value).round(6).tolist()}")
        return {"duration": self._drive.duration, "free": self._numbers}

    def _said_sampling(self) -> dict[str, object]:
        """What the instrument's rate does to the drive, and to the objective."""
        if (rate := self.problem.config.run.rate) is None:
            return {}
        pulse, error = resampled(self._drive, rate)
        value = jax.jit(self.objective)(self._numbers | {DRIVE: pulse} if self._numbers else pulse)
        say(f"At rate = {rate:g}, pulse.csv gives {self._label} = {value:.6g}.")
        return {"rate": rate, "sampling_error": error, "sampled_objective": value}

    def _pulse_files(self) -> Files:
        drive, controls, rate = self._drive, self.problem.controls, self.problem.config.run.rate
        if rate is not None:
            pulse = resampled(drive, rate)[0]
        elif not isinstance(drive, Pulse):
            middles = (np.arange(_SAMPLES) + 0.5) / _SAMPLES * drive.duration
            pulse = Pulse(drive(middles), drive.duration)
        else:
            return {"pulse.csv": format_pulse(drive, controls)}
        return {
            "pulse.csv": format_pulse(pulse, controls),
            "exact_pulse.csv": format_pulse(drive, controls),
        }

    def files(self) -> Files:
        """The pulse files and the figures."""
        result, experiment, static = self.outcome
        spectra, drives = {"optimised": self.reading.spectrum}, {"best": self._drive}
        if result.constant_drive is not None and (
            not self.demands or np.isfinite(cast(float, result.constant_value))
        ):
            drives["best constant"] = result.constant_drive
            with optional("the spectrum of the best constant drive"):
                spectra["best constant"] = experiment.read(result.constant_drive).spectrum
        if self.section.filter is not None:
            drives["filtered"] = cast(Piecewise, experiment.apparatus(self._drive))
        if static is not None:
            spectra["static"] = static
        (first, (left,)), (second, (right,)) = pages.panels(), pages.panels()
        plots.convergence(result, right, label=f"${_symbol(experiment, self.section)}$")
        files = self._pulse_files()
        files["pulse.png"] = pages.drive_plot(drives, self.problem.controls, self.problem.bounds())
        if experiment.has_spectrum:
            plots.spectra(spectra, left, rank=self.section.rank)
            files["spectrum.png"] = first
        return files | {"convergence.png": second}

    def arrays(self) -> dict[str, object]:
        """The content of `data.h5`, but for the search."""
        (result, _, static), drive, spectrum = self.outcome, self._drive, self.reading.spectrum
        numbers = "amplitudes" if isinstance(drive, Pulse) else "coefficients"
        arrays = {
            "objective": result.value,
            "floor": spectrum.floor,
            "schmidt_values": spectrum.values,
            numbers: getattr(drive, numbers),
            "edges": drive.edges,
            "parameters": result.parameters,
            "history": result.history,
            "start_objectives": result.values,
            "static_schmidt_values": np.full(1, np.nan) if static is None else static.values,
            "static_floor": np.nan if static is None else static.floor,
        }
        if self.demands:
            arrays |= {"constraints": result.constraints, "start_violations": result.violations}
        return arrays | {f"free/{key}": x for key, x in self._numbers.items()}


def _symbol(experiment: Experiment, section: OptimizeSection) -> str:
    return (symbols_of(experiment) or [_SYMBOLS.get(section.objective, "")])[0]
