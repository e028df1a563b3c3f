"""Each peer's best route to a state. Building matrices is not timed, and no jaxdyn code runs.

A peer is a function of a workload and a kind of drive, "pulse" or "wave", that gives a `Route`.
"""

import functools

from benchmarks.peers import circuits, in_jax, sparse

PEERS = {
    "QuSpin": sparse.quspin,
    "SciPy": sparse.scipy_,
    "QuTiP": sparse.qutip_,
    "QuTiP, matrix form": functools.partial(sparse.qutip_, matrix_form=True),
    "qulacs": circuits.qulacs_,
    "TensorCircuit-NG": in_jax.tensorcircuit,
    "TensorCircuit-NG, no checkpoints": functools.partial(in_jax.tensorcircuit, checkpoints=False),
    "dynamiqs": in_jax.dynamiqs,
    "dynamiqs, forward mode": functools.partial(in_jax.dynamiqs, forward_mode=True),
}
