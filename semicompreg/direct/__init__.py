"""What the regressions on a risk itself share. They solve estimating equations."""
