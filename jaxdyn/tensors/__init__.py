"""Matrix product states and operators: their contractions, and the evolution of a state."""
