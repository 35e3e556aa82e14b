"""The likelihood of two binary events in each interval of a partition. Private."""
