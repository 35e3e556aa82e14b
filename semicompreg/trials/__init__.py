"""Analyses of a trial that fit the package's models for the user."""
