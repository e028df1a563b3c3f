"""Measured bond dimensions of the standard model's propagator, beside the static law, and ranks."""

import functools

import numpy as np

from jaxdyn.app import plots
from jaxdyn.app.files.tables import format_table
from jaxdyn.app.run import Destination, open_run, progress, say
from jaxdyn.app.studies import crossings
from jaxdyn.cutcount.laws import rank_law
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.named import mixed_field_ising
from jaxdyn.mpo.construct import mpo

_ERRORS = 10.0 ** -np.arange(2, 11)


def _bonds(sites: int, time: float) -> dict[str, list[int]]:
    exact = mpo(
        mixed_field_ising(Lattice((sites,))), time, error=_ERRORS[-1] / 20, norm="frobenius"
    )
    return {
        "bonds": [
            max(exact.compress(error=eps - float(exact.error_bound))[0].bond_dims)
            for eps in _ERRORS
        ]
    }


def main(where: Destination, quick: bool) -> None:
    """Find the largest bond at each time and each normalised Frobenius error."""
    sites, times = (8, [0.25, 0.5, 0.75]) if quick else (11, [0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0])
    with open_run(where, "compression", {"sites": sites, "times": times}) as run:
        rows = []
        with progress("Times", len(times)) as show:
            for t in times:
                rows.append(run.once(f"time/{t}", functools.partial(_bonds, sites, t))["bonds"])
                show(len(rows))
        logs, depths = np.log(rows), -np.log(_ERRORS)
        # The law has unknown constants. One for each of its terms, and an offset, are fitted.
        shapes = np.stack(
            np.broadcast_arrays(rank_law(np.array(times), 0)[:, None], rank_law(0, depths), 1),
            axis=-1,
        )
        constants = np.linalg.lstsq(shapes.reshape(-1, 3), logs.ravel())[0]
        law = shapes @ constants
        formula = "ln D ≈ {:.2f} t + {:.2f} √L {:+.2f}".format(*constants)
        say(f"{formula}, with a largest misfit of {np.abs(law - logs).max():.2f}")
        stages = (
            (f"block/{b}", functools.partial(crossings.ranks_for, b, 1 if quick else 3))
            for b in crossings.WIDTHS
        )
        ranks = np.concatenate([run.once(*stage)["rows"] for stage in stages])
        figure, (left, right, third) = plots.panels(1, 3, height=4.2)
        crossings.draw(ranks, third)
        for color, i in enumerate(range(0, len(depths), 4)):
            left.plot(times, logs[:, i], "o", color=f"C{color}", label=f"ε = {_ERRORS[i]:.0e}")
            left.plot(times, law[:, i], "--", color=f"C{color}", lw=1)
        for color, i in enumerate(range(0, len(times), len(times) // 2)):
            right.plot(np.sqrt(depths), logs[i], "o", color=f"C{color}", label=f"t = {times[i]}")
            right.plot(np.sqrt(depths), law[i], "--", color=f"C{color}", lw=1)
        left.set(xlabel="time t", ylabel="ln D")
        right.set(xlabel="√L, with L = ln(1/ε)")
        left.legend()
        right.legend()
        figure.suptitle(
            f"Dots: measured on {sites} sites.  Dashes: the law's shape, fitted as {formula}"
        )
        headline = {"times": times, "errors": _ERRORS, "bonds": rows, "fitted_constants": constants}
        headline["coefficient_ranks"] = ranks
        table = format_table(
            ["time", *(f"error {x:.0e}" for x in _ERRORS)],
            ([t, *row] for t, row in zip(times, rows, strict=True)),
        )
        files = {
            "bonds.csv": table,
            "coefficients.csv": format_table(list(crossings.COLUMNS), ranks),
        }
        run.finish(headline, headline, files | {"compression.png": plots.png(figure)})
