"""What a model computes with, apart from statsmodels' interface. Private."""
