"""The static and driven laws, from the protocols that attain them, and driven free fermions."""

import dataclasses
import math

import numpy as np
from matplotlib.axes import Axes

from jaxdyn import fermions, fits, protocols
from jaxdyn.app import plots
from jaxdyn.app.run import Destination, open_run, say
from jaxdyn.drives.pulse import Pulse
from jaxdyn.measures.schmidt import schmidt
from jaxdyn.methods.calls import evolve
from jaxdyn.model.hamiltonian import Hamiltonian
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.terms import terms
from jaxdyn.states.product import product_state

# Each law: its exponent in the paper, and the window on which it is fitted.
_LAWS = {
    "static_rank": (1 / 2, (1e3, 1e4)),
    "driven_rank": (2 / 3, (1e4, 1e8)),
    "static_entropy": (1, (30, 300)),
    "driven_entropy": (2, (1e3, 4e3)),
    "fermion_entropy": (1, None),
}


def protocol_curves() -> dict[str, np.ndarray]:
    """(x, y) of the four laws, from the protocols' formulas."""
    depths, inverse = np.geomspace(5, 1e4, 60), np.geomspace(2, 4e3, 80)
    # A depth L reaches about √L pairs, and an order α a few times 1/α. These are far more.
    static, longer = protocols.weak_pairs_spectrum(1000), protocols.weak_pairs_spectrum(40_000)
    # Each depth and each order has its own best block size, so the driven curves are envelopes.
    driven = [
        protocols.driven_spectrum(b)
        for b in np.unique(np.geomspace(1, 450, 120).astype(int)).tolist()
    ]
    driven_rank = np.array([_flat_point(spectrum) for spectrum in driven]).T
    deeper = np.geomspace(depths[-1], driven_rank[0].max(), 40)[1:]
    # Those depths need tens of thousands of pairs. Pair k costs a depth k, so the rank counts the
    # partitions of L into distinct parts, whose logarithm tends to this.
    by_partitions = np.pi * np.sqrt(deeper / 3)
    return {
        "static_rank": np.hstack([[depths, static.log_rank(depths)], [deeper, by_partitions]]),
        "driven_rank": driven_rank,
        "static_entropy": np.array([inverse, longer.renyi(1 / inverse)]),
        "driven_entropy": np.array(
            [inverse, np.max([s.renyi(1 / inverse) for s in driven], axis=0)]
        ),
    }


def _flat_point(spectrum: protocols.ProductSpectrum) -> tuple[float, float]:
    """(L, ln D) at which half of the deepest flat sector has to be kept."""
    log_value, log_count = np.sum(
        [(logs[-1], counts[-1]) for logs, counts in spectrum.parts], axis=0
    )
    return -log_value - (log_count - math.log(2)) / 2, log_count - math.log(2)


def _simulated(quick: bool) -> dict[str, np.ndarray]:
    depths, inverse = np.geomspace(5, 18 if quick else 30, 6), np.geomspace(2, 8, 4)
    pairs = protocols.weak_pairs(8 if quick else 10)
    static = protocols.ProductSpectrum.of(schmidt(evolve(*pairs[:3]), pairs.cut))
    points = []
    for b in (1, 2) if quick else (1, 2, 3):
        depth = _flat_point(protocols.driven_spectrum(b))[0]
        spectrum = protocols.driven_spectrum(b, digits=40 if quick else 24 * b + 10)
        points.append((depth, spectrum.log_rank(depth)))
    return {
        "static_rank": np.array([depths, static.log_rank(depths)]),
        "driven_rank": np.array(points).T,
        "static_entropy": np.array([inverse[:2], static.renyi(1 / inverse[:2])]),
    }


def _fermions(quick: bool) -> dict[str, np.ndarray]:
    chain, inverse = Lattice((1000,)), np.geomspace(2, 3.5 if quick else 15, 12)
    model = Hamiltonian(chain, terms("XX", chain.bonds, 0.5), [terms("Z", chain.sites, 0.5)])
    pulse = Pulse(np.random.default_rng(0).choice([-1.0, 1.0], 8), 1.0)
    spectrum = fermions.schmidt(
        model, product_state(chain, "0"), pulse, cut=500, digits=None if quick else 40, count=1
    )
    lower, upper = spectrum.renyi_bounds(1 / inverse)
    return {"fermion_entropy": np.array([inverse, np.where(upper < 1.01 * lower, lower, np.nan)])}


def main(where: Destination, quick: bool) -> None:
    """Fit the five exponents, and mark which points were simulated."""
    with open_run(where, "laws", {"quick": quick}) as run:
        formula = run.once("formulas", protocol_curves)
        simulated = run.once("simulated", lambda: _simulated(quick)) | run.once(
            "fermions", lambda: _fermions(quick)
        )
        curves = simulated | formula
        found = {k: fits.power_law(curves[k][0], curves[k][1], w) for k, (_, w) in _LAWS.items()}
        for name, fit in found.items():
            say(f"{name}: exponent {fit}; the paper's is {_LAWS[name][0]:.3g}")
        figure, axes = plots.panels(1, 2, height=4.2)
        for name, fit in found.items():
            kind, measure = name.split("_")
            ax: Axes = axes[int(measure == "entropy")]
            color = {"static": "C0", "driven": "C1", "fermion": "C2"}[kind]
            label = f"{kind}: slope {fit.exponent:.2f}"
            if name in formula:
                ax.loglog(*formula[name][:, formula[name][1] > 0.05], color=color, label=label)
            if name in simulated:
                ax.loglog(
                    *simulated[name],
                    "o",
                    color=color,
                    ms=4,
                    label=None if name in formula else label,
                )
            ax.loglog(
                fit.window,
                fit.prefactor * np.power(fit.window, fit.exponent),
                color=color,
                lw=7,
                alpha=0.25,
            )
        axes[0].set(xlabel="depth L = ln(1/ε)", ylabel="ln $D_ε$")
        axes[1].set(xlabel="1/α", ylabel="$E_α$")
        figure.suptitle("Lines: formula.  Dots: simulated.  Bands: fitted windows.")
        for ax in axes:
            ax.legend()
        arrays = {f"formula/{k}": x for k, x in formula.items()} | {
            f"simulated/{k}": x for k, x in simulated.items()
        }
        run.finish(
            {"fits": {name: dataclasses.asdict(fit) for name, fit in found.items()}},
            arrays,
            {"laws.png": plots.png(figure)},
        )
