"""`jaxdyn decompose`."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxdyn import plots
from jaxdyn.app import plots as pages
from jaxdyn.app.problem import Problem, at_key
from jaxdyn.app.run import Destination, Run, open_run, progress, say
from jaxdyn.cutcount.decomposition import Decomposition, cut_count
from jaxdyn.cutcount.generating_function import checked_cuts
from jaxdyn.cutcount.norms import norm_above
from jaxdyn.drives.drive import Piecewise
from jaxdyn.methods.calls import propagator


def _decomposition(
    run: Run, problem: Problem, pulse: Piecewise, show: Callable[[float], None]
) -> Decomposition:
    section, lattice = problem.config.decompose, problem.model.lattice
    assert section is not None

    def stage() -> dict[str, object]:
        asked = section.model_dump(include={"cuts", "order", "error"})
        result = cut_count(problem.model, pulse, **asked, progress=show)
        return {"parts": result.parts, "bound": result.error_bound, "order": result.order}

    saved = jax.tree.map(jax.numpy.asarray, run.once("branches", stage))
    cuts = checked_cuts(lattice, section.cuts)
    return Decomposition(lattice, saved["parts"], saved["bound"], cuts, int(saved["order"]))


def main(problem: Problem, where: Destination) -> None:
    """Decompose at the order asked for and at some lower ones, and compare with the propagator."""
    section, model, pulse = problem.config.decompose, problem.model, problem.pulse()
    if section is None or (section.order is None) == (section.error is None):
        raise ValueError(
            "The config needs a [decompose] section, with cuts and one of order and error."
        )
    with open_run(where, "decompose", problem.settings("decompose", section)) as run:
        with progress("Branches", 1) as show, at_key("decompose"):
            result = _decomposition(run, problem, pulse, show)
        orders = np.unique(np.linspace(0, result.order, 6).round().astype(int))
        exact, errors, bounds = propagator(model, pulse), [], []

        def judged(order: int) -> dict[str, object]:
            lower = order < result.order
            one = cut_count(model, pulse, cuts=section.cuts, order=order) if lower else result
            error = norm_above(np.asarray(one.matrix - exact.matrix), exact.is_channel)
            return {"error": error, "bound": one.error_bound}

        with progress("Lower orders", len(orders)) as show:
            for m in orders.tolist():
                stage = run.once(f"order/{m}", functools.partial(judged, m))
                errors.append(float(stage["error"]))
                bounds.append(float(stage["bound"]))
                show(len(errors))
        ranks = result.buffered(section.epsilon).ranks
        say(
            f"Order {result.order}: error {errors[-1]:.3g}, bound {bounds[-1]:.3g}, "
            f"{sum(result.branch_counts)} branches."
        )
        say(f"Buffered rank at ε = {section.epsilon:g}: {sum(ranks)}, by native cut {list(ranks)}.")
        headline: dict[str, object] = {
            "order": result.order,
            "true_error": errors[-1],
            "error_bound": bounds[-1],
        }
        headline |= {
            "branch_counts": result.branch_counts,
            "buffered_rank": sum(ranks),
            "ranks_by_cut": ranks,
        }
        figure, (left, right) = pages.panels(1, 2)
        left.semilogy(orders, bounds, "s--", label="bound")
        left.semilogy(orders, errors, "o-", label="true error")
        left.set(
            xlabel="order $m$",
            ylabel="diamond-norm error" if exact.is_channel else "operator-norm error",
            xticks=orders,
        )
        left.legend()
        plots.ranks(result, section.epsilon, right).set_xlabel("native cut")
        right.set_xticks(range(len(ranks)), [str(cut) for cut in section.cuts])
        arrays = headline | {"orders": orders, "true_errors": errors, "error_bounds": bounds}
        run.finish(
            headline,
            arrays | {"matrix": result.matrix, "parts": result.parts},
            {"decomposition.png": figure},
        )
