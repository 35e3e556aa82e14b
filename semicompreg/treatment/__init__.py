"""The total effect of a treatment, by the g-formula, by weighting, or doubly robust."""
