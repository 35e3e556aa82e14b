"""A cohort beside its population, by a life table and without a model."""
