"""Scoring a fit's predictions against what happened. Private."""
