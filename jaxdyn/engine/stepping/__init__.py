"""What a number is, how steps are cut into pieces, and how pieces are joined and undone."""
