"""The numbers and the names of the transitions of illness and death."""

#: Healthy to ill, healthy to dead, ill to dead; and with drop-out, healthy to lost, lost to dead.
H1, H2, H3, H4, H5 = range(5)

ROUTES = {"h1": "healthy to ill", "h2": "healthy to dead", "h3": "ill to dead"}
ROUTES_WITH_DROPOUT = {**ROUTES, "h4": "healthy to lost", "h5": "lost to dead"}
