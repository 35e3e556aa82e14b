"""Runs before each page of the manual. It changes how results look, and never what they are."""

import sys
import textwrap
import warnings

import matplotlib.pyplot as plt
import numpy as np
from matplotlib_inline.backend_inline import set_matplotlib_formats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg._util import _progress


def show_warning(message, category, *location):
    """Print the package's warnings without a file's path, and stop at any other warning."""
    if not category.__module__.startswith("semicompreg") and category is not ConvergenceWarning:
        raise message
    print(textwrap.fill(f"{category.__name__}: {message}", 84), file=sys.stderr)


def quoted(values, text):
    """Check the numbers that a page's prose quotes, to the digits that it gives."""
    for value, number in zip(np.ravel(values), text.split(), strict=True):
        digits = len(number.partition(".")[2])
        assert round(float(value), digits) == float(number), f"The page says {number} for {value}."


_progress.DELAY = np.inf  # a page is read after it has run
warnings.showwarning = show_warning
plt.switch_backend("module://matplotlib_inline.backend_inline")
set_matplotlib_formats("retina")
