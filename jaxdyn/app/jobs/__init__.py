"""The jobs of the command line, one to a module."""
