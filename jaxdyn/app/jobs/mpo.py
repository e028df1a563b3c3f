"""`jaxdyn mpo`."""

from jaxdyn import plots
from jaxdyn.app import plots as pages
from jaxdyn.app.config import MpoSection
from jaxdyn.app.problem import Problem
from jaxdyn.app.run import Destination, open_run, progress, say
from jaxdyn.mpo.construct import prepare


def main(problem: Problem, where: Destination) -> None:
    """Build the MPO, and write its tensors and its bonds."""
    section, pulse = problem.config.mpo or MpoSection(), problem.pulse()
    construction = prepare(problem.model, pulse, **section.model_dump())
    with open_run(where, "mpo", problem.settings("mpo", section)) as run:
        say(f"Estimate: {construction.estimate}.")
        with progress("Sites", 1) as show:
            result = construction.build(show)
        parts = ", ".join(f"{name} {value:.2g}" for name, value in result.errors.items())
        say(
            f"Largest bond {max(result.bond_dims, default=1)}; error bound "
            f"{result.error_bound:.3g} ({parts})."
        )
        figure, (ax,) = pages.panels()
        plots.bonds(result, ax)
        ax.set_title(f"Error at most {result.error_bound:.2g} in the {result.norm} norm")
        headline = {"error_bound": result.error_bound, "bond_dims": result.bond_dims}
        tensors = {f"tensors/{i}": x for i, x in enumerate(result.tensors)}
        run.finish(
            headline | {"norm": result.norm, "errors": result.errors},
            headline | tensors,
            {"bonds.png": figure},
        )
