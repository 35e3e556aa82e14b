"""Allowing for times that were recorded in whole units, such as months or years."""
