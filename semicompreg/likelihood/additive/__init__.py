"""Hazards that are sums: a rate, excess risks and a frailty. Private."""
