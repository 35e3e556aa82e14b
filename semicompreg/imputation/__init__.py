"""Multiple imputation: drawing the missing covariates, and pooling the fits. Private."""
