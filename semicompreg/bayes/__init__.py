"""Priors, the posterior's mode, and draws from it. Private."""
