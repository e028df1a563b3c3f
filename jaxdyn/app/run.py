"""One run in one folder: its lock, its checkpoints, its progress and its results."""

import contextlib
import dataclasses
import importlib.metadata
import json
import platform
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import cast

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxdyn.app import plots, storage, termination
from jaxdyn.app.checkpoints import holds_a_search
from jaxdyn.app.lock import locked
from jaxdyn.app.storage import Json
from jaxdyn.control.constrained import POLISH
from jaxdyn.support import machine, native, unstable
from jaxdyn.support.progress import bar

# The contents of a run's files, by their names. A figure is drawn in the format that is asked for.
Files = dict[str, bytes | Figure]


@dataclasses.dataclass(frozen=True)
class Destination:
    """The folder of a run, and what may be done with what is already there."""

    folder: Path
    resume: bool = False
    overwrite: bool = False
    figures: str = "png"


class AlreadyFinished(Exception):
    """`--resume` found nothing left to do."""


def say(text: str) -> None:
    """Print a line, from the first process only."""
    if jax.process_index() == 0:
        print(text, flush=True)


def progress(
    label: str, total: float, done: int = 0
) -> contextlib.AbstractContextManager[Callable[[float], None]]:
    """A job's progress bar. A log gets its last state."""
    return bar(label, total, done, always=True)


def environment() -> dict[str, dict[str, object]]:
    """The versions and the hardware in use."""
    versions = {
        name: importlib.metadata.version(name) for name in ("jaxdyn", "jax", "jaxlib", "numpy")
    }
    device = machine.device()
    return {
        "versions": versions | {"python": platform.python_version()},
        "device": {
            "platform": device.platform,
            "kind": device.device_kind,
            "count": jax.device_count(device.platform),
            "processes": jax.process_count(),
            "kernel": native.description() if device.platform == "cpu" else "pure JAX",
        },
    }


def _difference(old: object, new: object, key: str = "") -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        # A key that a later version added is None for the earlier behaviour.
        changes = (_difference(old.get(k), new.get(k), f"{key}.{k}") for k in old | new)
        return next((change for change in changes if change), None)
    if (
        isinstance(old, list)
        and isinstance(new, list)
        and len(old) == len(new)
        and any(isinstance(x, dict) for x in old)
    ):
        return _difference(dict(enumerate(old)), dict(enumerate(new)), key)
    return None if old == new else f"{key.lstrip('.')} was {old!r:.60} and is now {new!r:.60}"


@dataclasses.dataclass
class Run:
    """An open run. `saved` holds the arrays of the checkpoint that it resumes from, if any."""

    job: str
    settings: Json
    folder: Path
    saved: dict[str, np.ndarray]
    interval: float
    figures: str = "png"
    _due: float = 0.0
    # What a checkpoint would hold now, if the folder does not hold that already.
    _unsaved: Callable[[], Mapping[str, object]] | None = None

    def checkpoint(
        self, arrays: Callable[[], Mapping[str, object]], *, always: bool = False
    ) -> None:
        """Save `arrays()` now or, if the last checkpoint is recent, when the run is stopped."""
        began = time.monotonic()
        with termination.writing:
            self._unsaved = arrays
        if always or began >= self._due:
            self.save()
            self._due = began + self.interval * max(1, 10 * (time.monotonic() - began))

    def save(self) -> None:
        """Write all the progress that the folder lacks."""
        with termination.writing:
            if self._unsaved is not None and jax.process_index() == 0:
                content = storage.to_hdf5(
                    self._unsaved(), {"job": self.job, "config": self.settings}
                )
                storage.write_files(self.folder, {"checkpoint.h5": content})
            self._unsaved = None

    def once(self, key: str, compute: Callable[[], Mapping[str, object]]) -> dict[str, np.ndarray]:
        """The arrays of one stage of the work: from the checkpoint, or computed and then saved."""
        prefix = f"{key}/"
        if not any(name.startswith(prefix) for name in self.saved):
            self.saved |= {prefix + name: np.asarray(x) for name, x in compute().items()}
            self.checkpoint(lambda: self.saved, always=True)
        return {
            k.removeprefix(prefix): x for k, x in sorted(self.saved.items()) if k.startswith(prefix)
        }

    def finish(
        self,
        headline: Mapping[str, object],
        arrays: Mapping[str, object],
        files: Mapping[str, bytes | Figure],
    ) -> None:
        """Write the results. `summary.json` comes last, and marks the run as finished."""
        if jax.process_index() > 0:
            return
        drawn = {
            f"{Path(name).stem}.{self.figures}": plots.png(x, self.figures)
            for name, x in files.items()
            if not isinstance(x, bytes)
        }
        files = {name: x for name, x in files.items() if isinstance(x, bytes)} | drawn
        names = [*files, "data.h5", "summary.json"]
        summary = {"format_version": storage.FORMAT_VERSION, "job": self.job, **headline}
        summary |= {"files": names, "config": self.settings, **environment()}
        stale = set(_finished(self.folder).get("files", [])) - set(names)
        stored = {
            "data.h5": storage.to_hdf5(arrays, summary),
            "summary.json": storage.to_json(summary).encode(),
        }
        with termination.writing:
            storage.write_files(self.folder, {**files, **stored})
            self._unsaved = None
            for path in list(self.folder.iterdir()):
                if path.name in {*stale, "checkpoint.h5"}:
                    path.unlink()
        say(f"Wrote {', '.join(names)} to {self.folder}")


def _finished(folder: Path) -> Json:
    try:
        summary = json.loads((folder / "summary.json").read_bytes())
    except (OSError, ValueError):
        return {}
    return summary if isinstance(summary, dict) and "format_version" in summary else {}


def stored_settings(where: Destination, job: str) -> Json | None:
    """Those of the run of this job that `--resume` would go on with, if there is one."""
    if not where.resume:
        return None
    checkpoint, note = where.folder / "checkpoint.h5", _finished(where.folder)
    # A damaged checkpoint is explained when the run is opened.
    with contextlib.suppress(ValueError):
        note = storage.from_hdf5(checkpoint)[1] if checkpoint.exists() else note
    return note.get("config") if note.get("job") == job else None


def _saved(where: Destination, job: str, settings: Json) -> dict[str, np.ndarray]:
    folder, checkpoint = where.folder, where.folder / "checkpoint.h5"
    afresh = "To start afresh, pass --overwrite without --resume, or choose another --out."

    def as_grown(note: Json) -> object:
        """The job's old section, with the counts that may grow as they are now."""
        old = note.get("config", {}).get(job)
        if job != "optimize" or not isinstance(old, dict):
            return old
        new = settings[job]
        # Under constraints, a polish that is left out is not zero.
        usual = {"steps": 0, "polish": POLISH * bool(new.get("constraints"))}
        counts = [
            {key: usual[key] if x.get(key) is None else x[key] for key in usual} for x in (old, new)
        ]
        return old | {key: new[key] for key in usual if counts[1][key] > counts[0][key]}

    def check_same(note: Json) -> None:
        old = {"job": note.get("job"), **note.get("config", {})}
        if change := _difference(old | {job: as_grown(note)}, {"job": job, **settings}):
            raise ValueError(
                f"{folder} belongs to another config: {change}. Undo the change. {afresh}"
            )

    if checkpoint.exists() and where.resume:
        try:
            arrays, note = storage.from_hdf5(checkpoint)
        except ValueError as error:
            raise ValueError(f"{error} {afresh}") from None
        check_same(note)
        say(f"Resuming from {checkpoint}")
        return arrays
    if where.overwrite:
        return {}
    if checkpoint.exists():
        raise ValueError(
            f"{folder} holds an unfinished run. Pass --resume to go on with it. {afresh}"
        )
    if where.resume and (summary := _finished(folder)):
        check_same(summary)
        if as_grown(summary) != summary["config"].get(job):
            arrays = storage.from_hdf5(folder / "data.h5")[0]
            if not holds_a_search(arrays):
                raise ValueError(
                    f'{folder} does not hold its search. Start from it with initial = "{folder}".'
                )
            say(f"Adding steps to the search in {folder}")
            return {"digits": arrays["search/digits"]} | arrays
        raise AlreadyFinished(f"The run in {folder} is already finished.")
    if taken := [x for x in ("summary.json", "data.h5", "pulse.csv") if (folder / x).exists()]:
        raise ValueError(f"{folder} already holds results ({taken[0]}). {afresh}")
    return {}


@contextlib.contextmanager
def open_run(where: Destination, job: str, settings: Json, interval: float = 0.0) -> Iterator[Run]:
    """Take the folder for a run whose result depends on `settings` alone."""
    settings = cast(Json, storage.plain(settings))
    with contextlib.ExitStack() as stack:
        if jax.process_index() == 0:
            if where.folder.exists() and not where.folder.is_dir():
                raise ValueError(f"{where.folder} is a file. Give a folder to --out.")
            where.folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(where.folder))
        run = Run(
            job, settings, where.folder, _saved(where, job, settings), interval, where.figures
        )
        if jax.process_count() > 1:
            # Every process has read the folder before the first one changes it.
            unstable.sync_global_devices("folder read")
        # A run that is stopped before its first stage still leaves a checkpoint to resume from.
        run._unsaved = None if run.saved else dict
        termination.last_acts.append(run.save)
        stack.callback(termination.last_acts.remove, run.save)
        try:
            yield run
        except (KeyboardInterrupt, jax.errors.JaxRuntimeError):
            run.save()
            raise
