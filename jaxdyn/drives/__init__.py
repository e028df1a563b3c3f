"""Drives, and the families of them that can be optimised."""
