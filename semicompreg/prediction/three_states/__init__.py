"""The solvers that are made for illness and death."""
