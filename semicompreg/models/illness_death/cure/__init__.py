"""A share of people who can never fall ill.

The cured have h1 = 0, and die by h2 as the others do. Whether someone is cured does not depend on
their frailty. The odds of cure are a fourth equation beside the three transitions.
"""

CURE = 3
