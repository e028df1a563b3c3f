"""Schmidt spectra and the measures taken from them."""
