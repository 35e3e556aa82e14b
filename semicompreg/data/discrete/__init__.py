"""From exact times to person-intervals, for the model in discrete time. Private."""
