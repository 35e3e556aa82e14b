"""The mortality of a population, and the rates that it gives the rows of some data."""
