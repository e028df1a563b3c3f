"""`jaxdyn optimize`: one search, or a sweep of them, each in a folder of its own."""

import contextlib
import dataclasses
import functools

import numpy as np

from jaxdyn import plots
from jaxdyn.app import plots as pages
from jaxdyn.app.config import SweepSection, validated
from jaxdyn.app.files.tables import format_table
from jaxdyn.app.jobs.search import SearchJob
from jaxdyn.app.key_paths import with_value
from jaxdyn.app.problem import Problem, at_key
from jaxdyn.app.run import AlreadyFinished, Destination, open_run, say
from jaxdyn.app.storage import load

# Each column of a sweep's table, and the key of a search's summary that it comes from.
_COLUMNS = {
    "optimised": "objective",
    "feasible": "feasible",
    "constant": "constant_objective",
    "random": "random_objective",
    "static": "static_objective",
}


def main(problem: Problem, where: Destination) -> None:
    """Search for the best drive, at each value of the sweep if there is one."""
    section = problem.config.optimize
    if section is None or section.sweep is None:
        return SearchJob(problem).run(where)
    sweep = section.sweep
    # Every search is checked before the first begins.
    jobs = [_job_at(problem, sweep, value) for value in sweep.values]
    folders = [where.folder / f"search_{i}" for i in range(len(jobs))]

    def searched(i: int) -> dict[str, float]:
        say(f"{sweep.key} = {sweep.values[i]:g}")
        if i:
            jobs[i].begin_from(folders[i - 1])
        goes_on = where.resume and (folders[i] / "checkpoint.h5").exists()
        own = dataclasses.replace(
            where, folder=folders[i], resume=goes_on, overwrite=is_ours or where.overwrite
        )
        with contextlib.suppress(AlreadyFinished):
            jobs[i].run(own)
        summary = load(folders[i])["summary"]
        return {
            name: np.nan if summary[key] is None else float(summary[key])
            for name, key in _COLUMNS.items()
        }

    is_ours = where.resume and (where.folder / "checkpoint.h5").exists()
    with open_run(where, "sweep", problem.settings("optimize", section)) as run:
        run.save()
        rows = [run.once(f"row/{i}", functools.partial(searched, i)) for i in range(len(jobs))]
        table = {"value": np.array(sweep.values, float)}
        table |= {name: np.array([row[name] for row in rows]) for name in _COLUMNS}
        figure, (ax,) = pages.panels()
        plots.sweep(table, ax, parameter=sweep.key, label=section.objective)
        listed = format_table([sweep.key, *_COLUMNS], zip(*table.values(), strict=True))
        headline = {"key": sweep.key, "searches": [folder.name for folder in folders], **table}
        run.finish(headline, table, {"sweep.csv": listed, "sweep.png": figure})


def _job_at(problem: Problem, sweep: SweepSection, value: float) -> SearchJob:
    with at_key(f"optimize.sweep, at {value:g}"):
        config = with_value(with_value(problem.config, sweep.key, value), "optimize.sweep", None)
        return SearchJob(Problem.of(validated(config), problem.folder))
