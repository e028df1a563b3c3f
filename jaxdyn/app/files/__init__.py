"""Text, tables and NumPy files as people and other programs save them."""
