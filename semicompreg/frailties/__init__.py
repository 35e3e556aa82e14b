"""Frailty distributions, one to a file. Private."""
