"""How one step is taken, and what it costs in error."""
