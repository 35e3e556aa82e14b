"""What a fit of illness and death says of the lives that the same people would have in each arm."""
