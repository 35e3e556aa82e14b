"""Scoring a model on rows that it was not fitted to. Private."""
