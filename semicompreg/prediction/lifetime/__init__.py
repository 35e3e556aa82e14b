"""Predictions over a lifetime: discounted, or under the mortality of a life table."""
