"""The Schmidt spectrum of whatever a method returns."""

from typing import Literal

from jaxdyn.model.lattice import Cut
from jaxdyn.spaces.signs import Numbers
from jaxdyn.spectra.spectrum import Spectrum
from jaxdyn.states.measurable import Measurable
from jaxdyn.support.checks import integer, require_float64


def schmidt(
    x: Measurable,
    cut: Cut | Literal["all"] | None = None,
    *,
    count: int | None = None,
    charge: int | Numbers | None = None,
) -> Spectrum:
    """The Schmidt spectrum of a state or, scaled so that Σλ² = 1, of an operator or a channel.

    For a density matrix that is its *operator entanglement*, which is not the entropy of a
    subsystem. For that, use `entropy(reduced(rho, sites))`. Fermions get their signs, as if the
    cut's sites came first.

    Args:
        x: A state or an operator from any method, or a stack of states.
        cut: A count of leading sites, or a collection of sites. `"all"` gives every count from 1
            up, as the last axis of a stack.
        count: Keep only this many of the largest values, and the weight of the rest. For a large
            state in double precision that is far quicker, and leaves a sharded one where it is.
        charge: Take only the part of a `State` in which the local indices of the cut's sites sum
            to this. The squares of its values sum to the probability of that charge. For fermions
            with spin give the pair (up, down).

    Returns:
        A `Spectrum`, or a stack of them.

    >>> bell = jd.State(jd.Lattice((2,)), [0.6, 0, 0, 0.8])
    >>> print(jd.schmidt(bell, cut=1).values)
    [0.8 0.6]
    """
    require_float64()
    if cut is None:
        raise TypeError(
            "schmidt() needs a cut: a count of leading sites, as in schmidt(state, cut=2), or a "
            "collection of sites."
        )
    if not isinstance(x, Measurable):
        raise TypeError(
            f"schmidt() needs a state or an operator, got {type(x).__name__}. "
            "Wrap a vector as State(lattice, vector)."
        )
    count = None if count is None else integer(count, "count", 1)
    if not isinstance(cut, str):
        return (
            x._spectrum(cut, count) if charge is None else x._spectrum_of_charge(cut, count, charge)
        )
    if cut != "all" or x.lattice.size < 2:
        raise ValueError(f'The only cut with a name is "all", on two or more sites; got {cut!r}.')
    if charge is not None:
        raise ValueError('charge= needs one cut, not "all".')
    return x._spectra(range(1, x.lattice.size), count)
