"""Linear constraints that the user puts on a fit's parameters."""

from typing import NamedTuple, Self

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.likelihood._blocks import SUBJECT
from semicompreg.likelihood._coordinates import Coordinates


class UserConstraints(NamedTuple):
    """``rows @ params == values``, with rows that are linearly independent."""

    rows: Floats
    values: Floats

    @classmethod
    def independent(cls, rows: Floats, values: Floats) -> Self:
        """Without any that the others imply."""
        if not (np.isfinite(rows).all() and np.isfinite(values).all()):
            raise ValueError("The constraints must have finite numbers.")
        kept: list[int] = []
        for j in range(len(rows)):
            if not cls(rows[kept], values[kept]).implies(cls(rows[[j]], values[[j]])):
                kept.append(j)
        if not kept:
            raise ValueError("The constraints hold nothing. Give at least one, or call fit().")
        if np.linalg.matrix_rank(rows[kept]) < len(kept):
            raise ValueError("The constraints contradict each other.")
        return cls(rows[kept], values[kept])

    def implies(self, other: "UserConstraints") -> bool:
        mine, theirs = (np.column_stack(own) for own in (self, other))
        rank = np.linalg.matrix_rank(mine) if len(mine) else 0
        return bool(np.linalg.matrix_rank(np.vstack([mine, theirs])) == rank)

    def in_working(self, coordinates: Coordinates) -> "UserConstraints":
        """Refuse any that is not linear there. Theta alone has a linear twin."""
        names, point = coordinates.names, np.linspace(0.3, 0.8, len(coordinates.names))
        params, jacobian, curvature = coordinates.to_user(point)
        rows, values = self.rows @ jacobian.T, self.values - self.rows @ params
        values += rows @ point
        baselines = np.isin(names, [n for t in coordinates.transitions for n in t.baseline_names])
        for j, row in enumerate(self.rows):
            used = [name for name, weight in zip(names, row, strict=True) if weight]
            frailty = {"log_theta", "log_frailty_mean", SUBJECT}.intersection(used)
            if frailty and (len(used) > 1 or not coordinates.can_hold_theta):
                raise ValueError(
                    f"{min(frailty)} cannot be constrained in that way. Only a frailty that "
                    "multiplies the hazards can have its variance fixed, alone, as in "
                    "'log_theta = 0'."
                )
            if frailty:
                if not -20 < self.values[j] / row.sum() < 5:
                    raise ValueError(
                        "A fixed log_theta must lie between -20 and 5. For 0, use frailty=None."
                    )
                rows[j], values[j] = (
                    np.sign(row) ** 2,
                    np.logaddexp(0.0, self.values[j] / row.sum()),
                )
            elif (
                row[baselines].any() and np.abs(curvature(row)).max() > 1e-9 * np.abs(rows[j]).max()
            ):
                raise ValueError(
                    f"The constraint on {', '.join(used)} is not linear in the parameters that the "
                    "fit uses. To give two transitions one baseline, make one proportional to the "
                    "other, as in baseline={'h3': 'h2'}, and constrain its log_ratio."
                )
        scale = np.linalg.norm(rows, axis=1)
        return UserConstraints(rows / scale[:, None], values / scale)

    def describe(self, names: list[str]) -> list[str]:
        def side(row: Floats) -> list[str]:
            used = [(name, weight) for name, weight in zip(names, row, strict=True) if weight > 0]
            return [name if weight == 1 else f"{weight:g} * {name}" for name, weight in used]

        sides = [
            (side(row), side(-row) + [f"{value:g}"] * bool(value))
            for row, value in zip(self.rows, self.values, strict=True)
        ]
        return [" = ".join(" + ".join(own) or "0" for own in pair) for pair in sides]
