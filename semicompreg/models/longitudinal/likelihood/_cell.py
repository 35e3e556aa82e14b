"""The log-probability of one cell of a 2x2 table, from its margins and its odds ratio.

The cells solve c00 * c11 = odds * c10 * c01. The root of that quadratic is written as a sum of
positive terms, and each cell in the form that subtracts nothing, so all four keep their digits at
odds = 1 and at the extremes. The derivatives follow by differentiating the equation.
"""

import numpy as np

from semicompreg._util._types import Floats, LogTerm, Mask
from semicompreg.models.longitudinal.likelihood._links import LINKS, Chance


def single(chance: Chance, happened: Mask) -> LogTerm:
    """The log-probability of one binary outcome, with its derivatives in the linear predictor."""
    seen = chance.of(happened)
    slope = seen.slope / seen.yes
    return LogTerm(np.log(seen.yes), [slope], {(0, 0): seen.curvature / seen.yes - slope**2})


def pair(illness: Chance, death: Chance, log_odds: Floats, fell_ill: Mask, died: Mask) -> LogTerm:
    """The log-probability of the cell that was seen, with its derivatives.

    These are in the linear predictors of illness (0), of death (1) and of the log odds ratio (2).
    """
    # Relabel the outcomes so that the cell seen is the one in which both happen.
    one = illness.of(fell_ill)
    two = death.of(died)
    sign = np.where(fell_ill == died, 1.0, -1.0)
    # The odds ratio is up / down. Both lie between 0 and 1, so neither can overflow.
    up, down = LINKS["logit"].chance(sign * log_odds)[:2]
    # The cells as they would be under independence.
    both = one.yes * two.yes
    neither = one.no * two.no
    first = one.yes * two.no
    second = one.no * two.yes
    agree = down * (neither - both)
    differ = up * (first - second)
    # The square root of the discriminant, which is the same for all four cells.
    root = np.sqrt(agree**2 + differ**2 + 2 * up * down * (one.yes * one.no + two.yes * two.no))
    tilt = up - down

    def cell(constant: Floats, linear: Floats, quadratic: Floats) -> Floats:
        """The root of ``quadratic * c**2 + linear * c = constant`` that is a probability."""
        total = root + np.abs(linear)
        return np.where(linear >= 0, 2 * constant / total, total / (2 * quadratic))

    c11 = cell(up * both, agree + up * (one.yes + two.yes), -tilt)
    c00 = cell(up * neither, up * (one.no + two.no) - agree, -tilt)
    c10 = cell(down * first, down * (one.yes + two.no) - differ, tilt)
    c01 = cell(down * second, down * (one.no + two.yes) + differ, tilt)

    # a, b and c are the derivatives of c11 in the two margins and in the log odds ratio.
    # not_a and not_b are 1 - a and 1 - b, as sums of positive terms.
    inverse = 1 / root
    w11 = inverse * (down * c11)
    w00 = inverse * (down * c00)
    w10 = inverse * (up * c10)
    w01 = inverse * (up * c01)
    a = w11 + w01
    not_a = w00 + w10
    b = w11 + w10
    not_b = w00 + w01
    c = w11 * c00

    # The first derivatives of log(c11) in those three, and then the second ones.
    scale = inverse / c11
    da, db, dc = a / c11, b / c11, c / c11
    aa = -2 * tilt * a * not_a * scale - da**2
    bb = -2 * tilt * b * not_b * scale - db**2
    ab = (down * (a * not_b + b * not_a) + up * (not_a * not_b + a * b)) * scale - da * db
    ac = (tilt * c * (a - not_a) + up * (c01 * not_a - c10 * a)) * scale - da * dc
    bc = (tilt * c * (b - not_b) + up * (c10 * not_b - c01 * b)) * scale - db * dc
    cc = dc * (2 * tilt * c * inverse - 2 * (w10 + w01) + 1 - dc)
    return LogTerm(
        np.log(c11),
        [da * one.slope, db * two.slope, dc * sign],
        {
            (0, 0): aa * one.slope**2 + da * one.curvature,
            (1, 1): bb * two.slope**2 + db * two.curvature,
            (2, 2): cc,
            (0, 1): ab * one.slope * two.slope,
            (0, 2): ac * one.slope * sign,
            (1, 2): bc * two.slope * sign,
        },
    )
