"""Responses, checks and formulas: from the user's frame to validated arrays. Private."""
