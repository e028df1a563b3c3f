"""How amplitudes are held, and the states and matrices that users see."""
