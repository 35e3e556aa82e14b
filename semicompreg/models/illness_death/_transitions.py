"""The numbers and the names of the transitions of illness and death."""

from semicompreg._states import H1 as H1
from semicompreg._states import H2 as H2
from semicompreg._states import H3 as H3

#: With drop-out, the three are followed by healthy to lost, and lost to dead.
H4, H5 = 3, 4

ROUTES = {"h1": "healthy to ill", "h2": "healthy to dead", "h3": "ill to dead"}
ROUTES_WITH_DROPOUT = {**ROUTES, "h4": "healthy to lost", "h5": "lost to dead"}
