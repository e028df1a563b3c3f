"""Studies that reproduce results of the paper, one to a module."""
