"""The ranks of single coefficients U_m, against the paper's crossing budget."""

import numpy as np
from matplotlib.axes import Axes

from jaxdyn.drives.drive import as_piecewise
from jaxdyn.model.lattice import Lattice
from jaxdyn.model.named import mixed_field_ising
from jaxdyn.mpo.chain import Chain
from jaxdyn.mpo.degrees import resolve
from jaxdyn.mpo.series import Stroke
from jaxdyn.tensors import trains

SITES, WIDTHS = 6, (1, 2, 3)
COLUMNS = ("block", "degree", "total_degree", "budget", "rank")


def ranks_for(width: int, budget: int) -> dict[str, np.ndarray]:
    """A row of `COLUMNS` for each m = (k, …, k), until k/width reaches the budget.

    The rank is the largest over the cuts, and counts values above 1e-8 of the norm.
    """
    model, sites = mixed_field_ising(Lattice((SITES,))), range(SITES)
    chain = Chain(model, as_piecewise(1.0, model.controls)[0])
    # U_m is t^|m| times a fixed operator, and this time keeps all of them near unit norm.
    stroke = Stroke(chain.within(sites), [], np.array([[budget / 2, 0.0]]))
    factor, rows = resolve(chain, sites, [stroke], width, budget * width + 1, 1e-13), []
    for k in range(factor.cutoff):
        train = trains.as_train(factor[[k] * len(factor.blocks)].tensors)
        spectra = [trains.schmidt_values(train, cut) for cut in sites[1:]]
        rank = max(int(np.sum(x > 1e-8 * np.linalg.norm(x))) for x in spectra)
        rows.append((width, k, k * len(factor.blocks), k / width, rank))
    return {"rows": np.array(rows)}


def draw(rows: np.ndarray, ax: Axes) -> None:
    """ln D against the crossings that a word has at the least crossed cut of a sub-block."""
    for width in WIDTHS:
        own = rows[rows[:, 0] == width]
        ax.plot(own[:, 3], np.log(own[:, 4]), "o-", ms=4, label=f"b = {width}")
    ax.axhline(np.log(4 ** (SITES // 2)), color="gray", ls=":", label=f"all of {SITES} sites")
    ax.set(xlabel="crossing budget k/b", ylabel="ln rank of $U_{(k, …, k)}$")
    ax.legend()
