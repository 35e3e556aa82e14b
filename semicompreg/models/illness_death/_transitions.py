"""The names of the transitions of illness and death, and the numbers of those of drop-out."""

#: With drop-out, H1, H2 and H3 are followed by healthy to lost, and lost to dead.
H4, H5 = 3, 4

ROUTES = {"h1": "healthy to ill", "h2": "healthy to dead", "h3": "ill to dead"}
ROUTES_WITH_DROPOUT = {**ROUTES, "h4": "healthy to lost", "h5": "lost to dead"}
