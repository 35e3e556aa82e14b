"""Drawing data, from given parameters or from a fit, and simulation studies. Private."""
