"""Accelerated failure times: log T = Intercept + x'b + sigma W."""
