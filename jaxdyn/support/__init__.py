"""What every package needs: checks, derivatives by hand, printing, and the machine."""
