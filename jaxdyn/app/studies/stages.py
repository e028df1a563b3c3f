"""A study as named stages, each with a checkpoint, and its figures redrawn from its data."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxdyn.app import storage
from jaxdyn.app.run import Destination, Run, progress, stored_settings
from jaxdyn.app.storage import Json

Arrays = dict[str, np.ndarray]
# The arrays of each finished stage, by its name.
Done = dict[str, Arrays]


class Stage(NamedTuple):
    """`compute` gets the stages before it. `cost` is its share of the progress bar, in any unit."""

    compute: Callable[[Done], Mapping[str, object]]
    cost: float


def run_stages(run: Run, stages: Mapping[str, Stage]) -> Done:
    """Every stage in turn, with the wall and CPU `seconds` that it took."""
    done, spent = Done(), 0.0

    def timed() -> dict[str, object]:
        began = time.perf_counter(), time.process_time()
        arrays = {key: np.asarray(x) for key, x in stage.compute(done).items()}
        return {**arrays, "seconds": np.subtract((time.perf_counter(), time.process_time()), began)}

    with progress("Stages", sum(stage.cost for stage in stages.values())) as show:
        for name, stage in stages.items():
            done[name] = run.once(name, timed)
            show(spent := spent + stage.cost)
    return done


def settings_for(where: Destination, job: str, settings: Json, released: Json) -> Json:
    """`settings`, unless the folder resumes a run from a release that had those of `released`."""
    return released if stored_settings(where, job) == released else settings


def data_of(path: Path, job: str) -> tuple[Json, Arrays]:
    """The settings and the arrays of a finished study, from its data.h5 or its folder."""
    path = path / "data.h5" if path.is_dir() else path
    if not path.is_file():
        raise ValueError(f"{path} does not exist. Give the data.h5 of a finished study.")
    arrays, note = storage.from_hdf5(path)
    if note.get("job") != job or "files" not in note:
        raise ValueError(f"{path} is not the data.h5 of a finished `reproduce {job}`.")
    return note["config"], arrays
