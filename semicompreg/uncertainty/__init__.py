"""What a fit predicts, and the sources of its errors: the delta method, draws or Rubin's rules."""
