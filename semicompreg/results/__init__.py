"""The statsmodels results and their summaries. Private."""
