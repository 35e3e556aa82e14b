"""From a fit to its tables, and their wording. Private."""
