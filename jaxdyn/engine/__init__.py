"""Propagation of vectors in any space and arithmetic, and its derivatives."""
