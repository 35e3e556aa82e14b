"""Counts of recurrent events, and the win ratio, without a model."""
