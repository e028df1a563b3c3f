"""The parts of the first-order state: its boundary terms, its quadrature and its sweep."""
