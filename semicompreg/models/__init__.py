"""The models, which compose the other layers. Private."""
