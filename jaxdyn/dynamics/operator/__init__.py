"""What H·ψ is: the layout of the terms, their tables, and their plan for the kernel."""
