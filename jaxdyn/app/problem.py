"""From a config to a model, a state and a drive."""

import contextlib
import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from jaxdyn.app.config import Config, Ground, Jump, Numbers
from jaxdyn.app.files.text import read_bytes
from jaxdyn.app.named_models import named_parts
from jaxdyn.app.pulse_files import TIME_COLUMNS, Samples, read_samples
from jaxdyn.app.run import say
from jaxdyn.app.storage import Json, load
from jaxdyn.drives.drive import Piecewise
from jaxdyn.drives.polynomial import Polynomial
from jaxdyn.drives.pulse import Pulse
from jaxdyn.methods.calls import ground_state
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Cut, Lattice
from jaxdyn.model.lindbladian import Lindbladian, Model
from jaxdyn.model.terms import Terms, terms
from jaxdyn.states.measurable import BoundedState
from jaxdyn.states.product import product_state
from jaxdyn.states.state import State
from jaxdyn.support import unstable
from jaxdyn.support.checks import array_module, numbers, on_host


@contextlib.contextmanager
def at_key(key: str) -> Iterator[None]:
    """Put the name of a config key in front of the library's complaint."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise ValueError(f"{key}: {error}") from None


def as_numbers(x: Any) -> Any:
    """A number or nested lists of them, with those that are written as text made complex."""
    if isinstance(x, list):
        return [as_numbers(item) for item in x]
    try:
        return complex(x.replace(" ", "").replace("i", "j")) if isinstance(x, str) else x
    except ValueError:
        raise ValueError(f'"{x}" is not a number. Write a complex one as "0.5-1j".') from None


def terms_of(entry: Jump, lattice: Lattice, key: str) -> Terms:
    """The terms of one entry in a list of the config, for a lattice whose kinds are settled."""
    with at_key(key):
        return _named_terms(entry, lattice).fitted(lattice)


def _unfitted(entry: Jump, lattice: Lattice, key: str) -> Terms:
    """The same, checked but with their names still open: other terms may show what a site is."""
    with at_key(key), warnings.catch_warnings(action="ignore"):
        (found := _named_terms(entry, lattice)).fitted(lattice)
        return found


def _named_terms(entry: Jump, lattice: Lattice) -> Terms:
    supports = getattr(lattice, entry.on) if isinstance(entry.on, str) else entry.on
    op = entry.op if isinstance(entry.op, str) else as_numbers(entry.op)
    return terms(op, supports, as_numbers(entry.strength))


def _on_the_bloch_sphere(lattice: Lattice, angles: object) -> State:
    """cos(θ/2)|0> + exp(iφ) sin(θ/2)|1> on each site."""
    pairs = on_host(numbers(angles, "angles", real=True))
    if pairs.shape not in ((2,), (lattice.size, 2)):
        raise ValueError(f"Give [θ, φ], or one such pair for each of {lattice.size} sites.")
    xp = array_module(pairs)
    theta, phi = xp.broadcast_to(pairs, (lattice.size, 2)).T
    vectors = xp.stack([xp.cos(theta / 2), xp.exp(1j * phi) * xp.sin(theta / 2)], axis=1)
    return product_state(
        lattice, [xp.pad(x, (0, d - 2)) for x, d in zip(vectors, lattice.dims, strict=True)]
    )


@dataclasses.dataclass(frozen=True)
class Problem:
    """A config with its model built. `controls` are the names, in order of first mention."""

    config: Config
    folder: Path
    model: Model
    controls: list[str]
    # The start, where it need not be made anew.
    known_start: BoundedState | None = None

    @staticmethod
    def of(config: Config, folder: Path) -> "Problem":
        """The problem in a config, whose paths are relative to `folder`."""
        section = config.model
        with at_key("model.lattice"):
            lattice = Lattice(section.lattice, section.local_dim, section.periodic)
        with at_key("model.kind"):
            lattice = Lattice(lattice.shape, lattice.local_dim, lattice.periodic, section.kind)
        parts: dict[str | None, Terms] = {None: Terms()}
        if section.name is not None:
            with at_key("model.parameters"):
                given = {key: as_numbers(x) for key, x in (section.parameters or {}).items()}
            with at_key("model.name"):
                lattice, parts = named_parts(section.name, lattice, given)
        for i, entry in enumerate(section.terms):
            name = entry.control
            if name is not None and not (name and name == name.strip() and name.isprintable()):
                raise ValueError(
                    f"model.terms[{i}].control: a name is printable text, not {name!r}."
                )
            if name is not None and name.casefold() in TIME_COLUMNS:
                raise ValueError(
                    f'model.terms[{i}].control: "{name}" is a column of times. Rename it.'
                )
            parts[name] = parts.get(name, Terms()) + _unfitted(entry, lattice, f"model.terms[{i}]")
        names = [name for name in parts if name is not None]
        with at_key("model.terms"):
            hamiltonian = Hamiltonian(lattice, parts[None], [parts[name] for name in names])
        jumps: dict[str | None, Terms] = {None: Terms()}
        for i, loss in enumerate(section.jumps):
            own = _unfitted(loss, hamiltonian.lattice, f"model.jumps[{i}]")
            jumps[loss.collective] = jumps.get(loss.collective, Terms()) + own
        lossy = Lindbladian(hamiltonian, jumps.pop(None), collective=list(jumps.values()))
        return Problem(config, folder, lossy if section.jumps else hamiltonian, names)

    def file(self, name: str) -> Path:
        """A path from the config, which is relative to the config's folder."""
        return self.folder / Path(name).expanduser()

    def settings(self, job: str, section: BaseModel) -> Json:
        """All that the result of `job` depends on: the config, and digests of its files."""
        settings = {name: getattr(self.config, name).model_dump() for name in ("model", "drive")}
        settings[job] = section.model_dump()
        for part in settings.values():
            if part.get("file"):
                part["file_sha256"] = hashlib.sha256(
                    read_bytes(self.file(part["file"]))
                ).hexdigest()
        return settings

    def start(self) -> BoundedState:
        """The initial state."""
        return self._start if self.known_start is None else self.known_start

    @property
    def has_start(self) -> bool:
        section = self.config.model
        return any(x is not None for x in (section.initial, section.angles, section.ground))

    def start_if_any(self) -> BoundedState | None:
        return self.start() if self.has_start else None

    @property
    def duration(self) -> float | None:
        """That of the config's drive, unless it is left out or is a range to search."""
        given = self.config.drive.duration
        return None if isinstance(given, list) else given

    @functools.cached_property
    def _start(self) -> BoundedState:
        initial, ground = self.config.model.initial, self.config.model.ground
        if (angles := self.config.model.angles) is not None:
            if initial is not None or ground is not None:
                raise ValueError("model.angles gives the start. Remove model.initial and ground.")
            with at_key("model.angles"):
                return _on_the_bloch_sphere(self.model.lattice, angles)
        if ground is not None and initial not in (None, "ground"):
            raise ValueError('model.ground is for initial = "ground". Remove one of the two.')
        if ground is not None or initial == "ground":
            # The first to ask may be a traced function.
            with unstable.eval_context():
                return self._ground_state(ground or Ground())
        if initial is None:
            raise ValueError('model.initial is missing. Add it, as in initial = "+".')
        return self.state(initial, "model.initial")

    def _ground_state(self, section: Ground) -> BoundedState:
        model = self.model._closed
        values: Any = section.controls
        sector: Any = section.sector
        if section.terms is not None:
            entries = enumerate(section.terms)
            own = (_unfitted(x, model.lattice, f"model.ground.terms[{i}]") for i, x in entries)
            total = sum(own, Terms())
            with at_key("model.ground.terms"):
                model = Hamiltonian(model.lattice, total, model.controls)
        if isinstance(values, dict):
            if not set(values) <= set(self.controls):
                raise ValueError(
                    f"model.ground.controls names {list(values)}, but the controls are "
                    f"{self.controls}."
                )
            values = [values.get(name, 0.0) for name in self.controls]
        if isinstance(sector, Numbers):
            sector = (sector.up, sector.down)
        elif isinstance(sector, list) and len(sector) == 2 and model.lattice.size > 2:
            # Two numbers are neither the levels nor the amplitudes of a longer lattice.
            sector = tuple(sector)
        elif isinstance(sector, str | list):
            sector = self.state(sector, "model.ground.sector")
        with at_key("model.ground"):
            state = ground_state(model, values, sector=sector, bond=section.bond)
        say(f"The start is a ground state. Its error, {state.error:.1g}, is an estimate.")
        return state

    def state(self, given: str | list, key: str) -> State:
        """A state from labels, a level or a vector for each site, or all its amplitudes."""
        with at_key(key):
            given = given if isinstance(given, str) else as_numbers(given)
            if isinstance(given, str) or not given or isinstance(given[0], list):
                return product_state(self.model.lattice, given)
            if len(given) == self.model.lattice.size and all(x == round(x.real) for x in given):
                return product_state(self.model.lattice, [round(x.real) for x in given])
            if not np.any(given):
                raise ValueError("The amplitudes are all zero. Give a state.")
            return State(self.model.lattice, np.divide(given, np.linalg.norm(given)))

    def stored_drive(self, name: str) -> Piecewise:
        """The drive in a pulse file, or in the folder of a finished run."""
        if not (path := self.file(name)).is_dir():
            duration = self.duration
            samples = read_samples(path, self.controls, duration, None).timed(duration)
            return samples.drive(samples.values)
        data = load(path)
        if data["summary"].get("job") != "optimize":
            raise ValueError(
                f"{path} is not the result of jaxdyn optimize. Give one, or a pulse file."
            )
        return stored_drive_of(data)

    def cut(self) -> tuple[int, ...]:
        """The sites on one side of the cut, which by default is in the middle."""
        cut = self.config.model.cut
        with at_key("model.cut"):
            return self.model.lattice.sides(self.model.lattice.size // 2 if cut is None else cut)[0]

    @functools.cached_property
    def brief_cut(self) -> Cut:
        """The cut, as a count of leading sites if it is one."""
        if self.model.lattice.size == 1 and self.config.model.cut is None:
            return 0
        side = self.cut()
        return len(side) if side[-1] == len(side) - 1 else side

    def bounds(self) -> np.ndarray:
        """(low, high) for each control."""
        given = self.config.drive.bounds
        if given is None:
            raise ValueError("drive.bounds is missing. Add it, as in bounds = [-1.0, 1.0].")
        if isinstance(given, dict) and set(given) != set(self.controls):
            raise ValueError(
                f"drive.bounds names {list(given)}, but the controls are {self.controls}."
            )
        pairs = np.array(
            [given[name] for name in self.controls] if isinstance(given, dict) else given
        )
        if pairs.shape not in ((2,), (len(self.controls), 2)) or (np.diff(pairs) < 0).any():
            raise ValueError(
                f"drive.bounds must be [low, high], or one for each of {self.controls}."
            )
        return np.broadcast_to(pairs, (len(self.controls), 2))

    def samples(self) -> Samples:
        """The amplitudes of the drive or batch, zero if none are given, and any edges."""
        drive, count = self.config.drive, len(self.controls)
        ramps = drive.times == "grid"
        if drive.file is not None and drive.amplitudes is not None:
            raise ValueError("drive has both file and amplitudes. Keep one.")
        if not count and (drive.file is not None or drive.amplitudes is not None):
            raise ValueError(
                'drive has amplitudes, but no term has a control. Add control = "name".'
            )
        if drive.file is not None:
            samples = read_samples(self.file(drive.file), self.controls, self.duration, drive.times)
        elif drive.times not in (None, "none", "grid"):
            raise ValueError(f'drive.times = "{drive.times}" describes a column of drive.file.')
        elif drive.amplitudes is not None:
            rows = [np.atleast_1d(row) for row in drive.amplitudes]
            if {len(row) for row in rows} != {count}:
                raise ValueError(
                    "drive.amplitudes needs a row for each interval, with a value for "
                    f"each of {self.controls}."
                )
            samples = Samples(np.array(rows), None, ramps)
        else:
            intervals = drive.intervals or max(len(drive.edges or []) - 1, 1)
            samples = Samples(np.zeros((intervals + ramps, count)), None, ramps)
        if drive.intervals not in (None, samples.intervals):
            raise ValueError(
                f"drive.intervals is {drive.intervals}, but the rows of amplitudes make "
                f"{samples.intervals}. Make them agree, or leave intervals out."
            )
        if drive.edges is None:
            return samples
        if samples.edges is not None:
            raise ValueError("drive.file has times of its own. Leave drive.edges out.")
        return samples._replace(edges=np.array(drive.edges))

    def timed(self, samples: Samples) -> Samples:
        """`samples` with their edges, checked to make a drive."""
        with at_key("drive"):
            if samples.edges is None and isinstance(self.config.drive.duration, list):
                raise ValueError(
                    "duration is a range, which only optimize searches. Give one time."
                )
            samples = samples.timed(self.duration).repeated(self.config.drive.repeat or 1)
            samples.drive(samples.values[0] if samples.values.ndim == 3 else samples.values)
        return samples

    def pulse(self) -> Piecewise:
        """The one drive of the config."""
        samples = self.timed(self.samples())
        with at_key("drive"):
            return samples.drive(samples.values)


def stored_drive_of(data: Json) -> Piecewise:
    """The best drive among the arrays of a finished search."""
    kind: Callable[..., Piecewise] = Polynomial if "coefficients" in data else Pulse
    return kind(data.get("coefficients", data.get("amplitudes")), edges=data["edges"])
