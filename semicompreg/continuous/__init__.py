"""The fitter of every model of hazards, and its checks. Private."""
