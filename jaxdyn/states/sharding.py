"""States that are split over several devices."""

from jaxdyn.spaces.full import Sharded
from jaxdyn.states.product import factors_of
from jaxdyn.states.state import State
from jaxdyn.states.storage import Dense, Product
from jaxdyn.support.checks import warn
from jaxdyn.support.machine import device_mesh
from jaxdyn.support.pytrees import replaced


def warn_if_sharded(state: object, what: str) -> None:
    """Say that `what` leaves a sharded state on one device."""
    if isinstance(state, State) and isinstance(state._storage.space, Sharded):
        warn(
            f"sharded() has no effect on {what}, which runs on one device. Leave it out, and "
            "spread a batch over the devices with batched()."
        )


def sharded(state: State) -> State:
    """`state`, marked so that `evolve` under a pulse splits its amplitudes over all devices.

    Args:
        state: A pure state in double precision.

    Returns:
        The same `State`, marked.

    >>> sharded(jd.product_state(jd.Lattice((8,)), "0"))
    State(product, 8 sites, error 0)
    """
    mesh = device_mesh()
    if not isinstance(state, State) or state.digits is not None:
        raise TypeError("Only a State in double precision can be sharded.")
    if state.lattice.dim % mesh.size:
        raise ValueError(
            f"The amplitudes do not divide among {mesh.size} devices. Use a number that does."
        )
    space = Sharded(state.lattice.dims, mesh)
    if (factors := factors_of(state)) is not None:
        return replaced(state, _storage=Product(space, factors))
    return replaced(state, _storage=Dense(space, state.vector))
