"""Likelihoods with unspecified baselines, maximised over their jumps."""
