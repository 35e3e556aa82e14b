"""Estimates, their errors, and tests. Private."""
