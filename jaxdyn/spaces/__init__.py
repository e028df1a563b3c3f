"""Which amplitudes exist, and how local terms act on them."""
