"""The mean number of recurrent events, and survival, from a joint model."""
