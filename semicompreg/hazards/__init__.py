"""Baseline hazards, one to a file. Private."""
