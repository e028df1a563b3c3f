"""Matrix product operators, and their certified construction."""
