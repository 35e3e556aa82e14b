"""The partial likelihood in which a competing event leaves a subject at risk, with a weight."""
