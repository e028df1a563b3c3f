"""To and from other libraries. Each is imported only when it is used."""

from jaxdyn.interop.operator_lists import from_qiskit, from_quspin
from jaxdyn.interop.pulser_sequences import from_pulser, to_pulser
from jaxdyn.interop.qutip_objects import from_qutip, terms_from_qutip, to_qutip
from jaxdyn.interop.tensor_networks import to_quimb, to_tenpy

__all__ = [
    "from_pulser",
    "from_qiskit",
    "from_quspin",
    "from_qutip",
    "terms_from_qutip",
    "to_pulser",
    "to_quimb",
    "to_qutip",
    "to_tenpy",
]
