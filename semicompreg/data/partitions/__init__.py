"""Reading a Dask data frame, whose rows are never all in one place. Private."""
