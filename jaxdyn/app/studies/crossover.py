"""From static to driven: the best deep tail against the number of switches and the bandwidth."""

import functools

import jax
import numpy as np

from jaxdyn.app import plots
from jaxdyn.app.run import Destination, open_run, progress, say
from jaxdyn.app.tables import format_table
from jaxdyn.control.search import optimize
from jaxdyn.drives import families
from jaxdyn.drives.drive import Drive
from jaxdyn.dynamics.evolve import evolve
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.named import mixed_field_ising
from jaxdyn.model.states import product_state
from jaxdyn.spectra.schmidt import schmidt

_FULL: dict = {"sites": 10, "rank": 16, "seeds": 3, "starts": 8, "steps": 60}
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

    def tail(drive: Drive) -> jax.Array:
        return schmidt(evolve(model, start, drive), chain.size // 2).log_tail(size["rank"])

    def search(family: families.Family, seed: int) -> dict[str, jax.Array]:
        rate = 0.1 if family.size != 1 else 0.3
        best = optimize(
            tail,
            family,
            starts=size["starts"],
            steps=size["steps"],
            seed=seed,
            learning_rate=rate,
            random=8,
        )
        return {"best": best.value, "random": best.random_value, "static": best.static_value}

    cases = {("constant", 0): families.piecewise(1, 1.0)}
    cases |= {("switches", n): families.bang_bang(n, 1.0) for n in size["switches"]}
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
        headline = {"static": found["static"], "best_constant": arrays["constant"][..., 0].max()}
        figure, axes = plots.panels(1, 2, height=4.2, sharey=True)
        for ax, kind in zip(axes, ("switches", "bandwidth"), strict=True):
            headline[f"best_by_{kind}"] = arrays[kind][..., 0].max(axis=1)
            for i, label in enumerate(("optimised", "best random")):
                ax.plot(
                    size[kind], arrays[kind][..., i].max(axis=1), "-", color=f"C{i}", label=label
                )
                ax.plot(size[kind], arrays[kind][..., i], "o", color=f"C{i}", ms=4, alpha=0.6)
            ax.axhline(headline["best_constant"], color="C2", ls="--", label="best constant")
            ax.axhline(headline["static"], color="grey", ls=":", label="static")
            ax.set_xscale("log")
            ax.set_xticks(size[kind], size[kind])
            ax.minorticks_off()
        axes[0].set(
            xlabel="switches of a bang-bang drive", ylabel=f"ln $ε_D$ at D = {size['rank']}"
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
