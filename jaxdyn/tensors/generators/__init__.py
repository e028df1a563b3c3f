"""A model as a matrix product operator, whatever the range of its terms."""
