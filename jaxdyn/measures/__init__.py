"""What is read from a state or an operator, whichever method made it."""
