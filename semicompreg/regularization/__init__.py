"""Choosing among many covariates with a penalty. Private."""
