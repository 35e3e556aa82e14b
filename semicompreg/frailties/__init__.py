"""Frailty laws, one to a file. Private."""
