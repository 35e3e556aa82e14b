"""Time and memory, often beside an R package."""
