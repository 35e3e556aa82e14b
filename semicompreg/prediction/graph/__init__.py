"""The flow of probability through a graph of states. Private."""
