"""Errors, types, threads, progress and other things that every layer uses. Private."""
