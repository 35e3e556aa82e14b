"""Numbers as text."""

import numpy as np


def number(value: float, decimals: int = 3) -> str:
    """Fixed decimals, but never fewer than two significant digits."""
    if np.isnan(value):
        return "NaN"
    if value == 0 or np.isinf(value) or 10.0 ** (1 - decimals) <= abs(value) < 1e6:
        return f"{value:.{decimals}f}"
    return f"{value:#.2g}" if 1e-4 <= abs(value) < 1 else f"{value:.2e}"


def rounded(value: float, digits: int) -> str:
    """Fixed decimals, as a journal wants them, unless the number would then read as 0."""
    text = f"{value:.{digits}f}"
    return text if value == 0 or (float(text) != 0 and abs(value) < 1e6) else f"{value:.1g}"


def p_value(value: float) -> str:
    if np.isnan(value):
        return "NaN"
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def p_statement(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {p_value(value)}"


def percent(alpha: float) -> str:
    return f"{100 - 100 * alpha:g}%"
