"""Common qubit models."""

from jaxdyn.model.named import exponential_couplings, mixed_field_ising, rydberg, xxz

__all__ = ["exponential_couplings", "mixed_field_ising", "rydberg", "xxz"]
