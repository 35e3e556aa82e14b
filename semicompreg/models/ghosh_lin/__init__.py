"""Ghosh and Lin's model of the mean number of events."""
