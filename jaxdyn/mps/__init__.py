"""Chains of tensors with one fixed bond, in JAX: evolution, its reverse, and measures."""
