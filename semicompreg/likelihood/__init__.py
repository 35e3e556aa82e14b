"""Paths, and the sums that give the likelihood and its derivatives. Private."""
