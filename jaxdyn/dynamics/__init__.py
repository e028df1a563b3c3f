"""Propagation and its derivatives."""
