"""Settings for the Sphinx site."""

import semicompreg

project = "semicompreg"
author = "The semicompreg developers"
copyright = author
release = semicompreg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
napoleon_use_ivar = True
exclude_patterns = ["_build"]
