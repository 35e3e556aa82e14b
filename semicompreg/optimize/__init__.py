"""A safeguarded Newton method with linear constraints, which knows nothing of survival. Private."""
