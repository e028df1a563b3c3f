"""From static to driven: the best deep tail against the number of switches and the bandwidth."""

import functools
import warnings

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxdyn.app import plots
from jaxdyn.app.files.tables import format_table
from jaxdyn.app.run import Destination, open_run, progress, say
from jaxdyn.control.batch import batched
from jaxdyn.control.optimize import optimize
from jaxdyn.drives import families
from jaxdyn.drives.drive import Drive
from jaxdyn.drives.pulse import Pulse
from jaxdyn.measures.schmidt import schmidt
from jaxdyn.methods.calls import first_order
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.named import mixed_field_ising
from jaxdyn.states.product import product_state
from jaxdyn.support.checks import PrecisionError, PrecisionWarning

_FULL: dict = {"sites": 10, "rank": 9, "seeds": 3, "starts": 6, "steps": 60}
_FULL |= {"switches": [1, 2, 4, 8, 16], "bandwidth": [2, 4, 8, 16, 32]}
_QUICK = {
    "sites": 6,
    "rank": 4,
    "seeds": 1,
    "starts": 4,
    "steps": 30,
    "switches": [2],
    "bandwidth": [8],
}


def main(where: Destination, quick: bool) -> None:
    """Optimise in each family from each seed, with a checkpoint after each search."""
    size: dict = _QUICK if quick else _FULL
    chain = Lattice((size["sites"],))
    model, start = mixed_field_ising(chain), product_state(chain, "+")

    def tail(drive: Drive | float, digits: int | None = None) -> jax.Array:
        probe = first_order(model, start, drive, cut=chain.size // 2, digits=digits)
        return schmidt(probe, chain.size // 2).log_tail(size["rank"])

    def static() -> dict[str, jax.Array]:
        """The static tail alone may lie beneath float64."""
        value = jax.jit(tail)(1.0)
        return {"value": value if np.isfinite(value) else tail(1.0, digits=24)}

    def constant() -> dict[str, np.floating]:
        amplitudes = np.linspace(-1, 1, 201)[:, None]
        return {"value": np.fmax.reduce(batched(lambda s: tail(Pulse(s, 1.0)))(amplitudes))}

    def search(family: families.Family, seed: int) -> dict[str, ArrayLike]:
        # Weak drives lie beneath the floor too, and a start that meets one steps back.
        options = {"starts": size["starts"], "steps": size["steps"], "seed": seed, "random": 16}
        try:
            with warnings.catch_warnings(action="ignore", category=PrecisionWarning):
                best = optimize(tail, family, learning_rate=0.1, **options)
        except PrecisionError:
            say(f"Every start of seed {seed} lies beneath the floor, so its point is left out.")
            return {"best": np.nan, "random": np.nan}
        return {"best": best.value, "random": best.random_value}

    cases = {("switches", n): families.bang_bang(n, 1.0) for n in size["switches"]}
    cases |= {("bandwidth", w): families.fourier(w, 1.0) for w in size["bandwidth"]}
    with open_run(where, "crossover", size) as run:
        rows = []
        with progress("Searches", len(cases) * size["seeds"]) as show:
            for (kind, x), family in cases.items():
                for seed in range(size["seeds"]):
                    found = run.once(f"{kind}/{x}/{seed}", functools.partial(search, family, seed))
                    rows.append([kind, x, seed, float(found["best"]), float(found["random"])])
                    show(len(rows))
        arrays = {
            kind: np.array([r[3:] for r in rows if r[0] == kind]).reshape(-1, size["seeds"], 2)
            for kind, _ in cases
        }
        headline = {
            "static": run.once("static", static)["value"],
            "best_constant": run.once("constant", constant)["value"],
        }
        figure, axes = plots.panels(1, 2, height=4.2, sharey=True)
        for ax, kind in zip(axes, ("switches", "bandwidth"), strict=True):
            headline[f"best_by_{kind}"] = np.fmax.reduce(arrays[kind][..., 0], axis=1)
            for i, label in enumerate(("optimised", "best random")):
                best = np.fmax.reduce(arrays[kind][..., i], axis=1)
                ax.plot(size[kind], best, "-", color=f"C{i}", label=label)
                ax.plot(size[kind], arrays[kind][..., i], "o", color=f"C{i}", ms=4, alpha=0.6)
            ax.axhline(headline["best_constant"], color="C2", ls="--", label="best constant")
            ax.axhline(headline["static"], color="grey", ls=":", label="static")
            ax.set_xscale("log")
            ax.set_xticks(size[kind], size[kind])
            ax.minorticks_off()
        axes[0].set(
            xlabel="switches of a bang-bang drive", ylabel=f"ln $ε_D$ of χ at D = {size['rank']}"
        )
        axes[1].set(xlabel="bandwidth (angular frequency)")
        axes[0].legend()
        say("\n".join(f"{name}: {np.round(value, 3)}" for name, value in headline.items()))
        table = format_table(["family", "size", "seed", "optimised", "best random"], rows)
        run.finish(
            headline,
            headline | arrays,
            {"crossover.csv": table, "crossover.png": plots.png(figure)},
        )
