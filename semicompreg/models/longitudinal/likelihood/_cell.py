"""The log-probability of one cell of a 2x2 table, from its margins and its odds ratio.

The cells solve c00 * c11 = odds * c10 * c01. The root of that quadratic is written as a sum of
positive terms, and each cell in the form that subtracts nothing, so all four keep their digits at
odds = 1 and at the extremes. The derivatives follow by differentiating the equation.
"""

import numpy as np

from semicompreg._util._types import Floats, LogTerm, Mask
from semicompreg.models.longitudinal.likelihood._links import LINKS, Chance


def single(chance: Chance, happened: Mask) -> LogTerm:
    seen = chance.of(happened)
    slope = seen.slope / seen.yes
    return LogTerm(np.log(seen.yes), [slope], {(0, 0): seen.bend / seen.yes - slope**2})


def pair(illness: Chance, death: Chance, log_odds: Floats, fell_ill: Mask, died: Mask) -> LogTerm:
    # Relabel the outcomes so that the cell seen is the one in which both happen.
    one, two, sign = illness.of(fell_ill), death.of(died), np.where(fell_ill == died, 1.0, -1.0)
    up, down = LINKS["logit"].chance(sign * log_odds)[:2]  # odds = up / down
    both, neither = one.yes * two.yes, one.no * two.no
    first, second = one.yes * two.no, one.no * two.yes
    agree, differ = down * (neither - both), up * (first - second)
    root = np.sqrt(agree**2 + differ**2 + 2 * up * down * (one.yes * one.no + two.yes * two.no))
    tilt = up - down

    def cell(product: Floats, middle: Floats, lean: Floats) -> Floats:
        wide = root + np.abs(middle)
        return np.where(middle >= 0, 2 * product / wide, wide / (2 * lean))

    c11 = cell(up * both, agree + up * (one.yes + two.yes), -tilt)
    c00 = cell(up * neither, up * (one.no + two.no) - agree, -tilt)
    c10 = cell(down * first, down * (one.yes + two.no) - differ, tilt)
    c01 = cell(down * second, down * (one.no + two.yes) + differ, tilt)

    # The derivatives of c11 in the two margins, their complements, and that in the log odds.
    inverse = 1 / root
    seen, unseen, across, along = (
        inverse * product for product in (down * c11, down * c00, up * c10, up * c01)
    )
    a, not_a, b, not_b, c = seen + along, unseen + across, seen + across, unseen + along, seen * c00
    scale = inverse / c11
    da, db, dc = a / c11, b / c11, c / c11
    aa = -2 * tilt * a * not_a * scale - da**2
    bb = -2 * tilt * b * not_b * scale - db**2
    ab = (down * (a * not_b + b * not_a) + up * (not_a * not_b + a * b)) * scale - da * db
    ac = (tilt * c * (a - not_a) + up * (c01 * not_a - c10 * a)) * scale - da * dc
    bc = (tilt * c * (b - not_b) + up * (c10 * not_b - c01 * b)) * scale - db * dc
    cc = dc * (2 * tilt * c * inverse - 2 * (across + along) + 1 - dc)
    return LogTerm(
        np.log(c11),
        [da * one.slope, db * two.slope, dc * sign],
        {
            (0, 0): aa * one.slope**2 + da * one.bend,
            (1, 1): bb * two.slope**2 + db * two.bend,
            (2, 2): cc,
            (0, 1): ab * one.slope * two.slope,
            (0, 2): ac * one.slope * sign,
            (1, 2): bc * two.slope * sign,
        },
    )
