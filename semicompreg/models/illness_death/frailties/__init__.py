"""Loadings, a frailty of subjects within groups, and the comparison of the groups."""
