"""Whether the numbers are right: bias, coverage, hard data and options in combination."""
