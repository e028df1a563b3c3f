"""Lieb–Robinson bounds: how far the dynamics reaches, and so how wide a window must be."""
