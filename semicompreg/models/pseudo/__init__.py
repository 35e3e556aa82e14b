"""Regression on the pseudo-values of an Aalen-Johansen estimate."""
