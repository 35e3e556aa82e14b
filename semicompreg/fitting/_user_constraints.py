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
        """These constraints, less any that the others imply."""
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
        mine = np.column_stack([self.rows, self.values])
        theirs = np.column_stack([other.rows, other.values])
        rank = np.linalg.matrix_rank(mine) if len(mine) else 0
        return bool(np.linalg.matrix_rank(np.vstack([mine, theirs])) == rank)

    def in_working(self, coordinates: Coordinates) -> "UserConstraints":
        """The constraints on the working parameters. Any that is not linear in those is refused."""
        names = coordinates.names
        point = np.linspace(0.3, 0.8, len(names))
        params, jacobian, curvature = coordinates.to_user(point)
        rows = self.rows @ jacobian.T
        values = self.values - self.rows @ params
        values += rows @ point
        of_baselines = [
            name for transition in coordinates.transitions for name in transition.baseline_names
        ]
        baselines = np.isin(names, of_baselines)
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
                # To fix log theta is to fix log(1 + theta), so this one is linear too.
                log_theta = self.values[j] / row.sum()
                if not -20 < log_theta < 5:
                    raise ValueError(
                        "A fixed log_theta must lie between -20 and 5. For 0, use frailty=None."
                    )
                rows[j] = row != 0
                values[j] = np.logaddexp(0.0, log_theta)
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

        equations = []
        for row, value in zip(self.rows, self.values, strict=True):
            left, right = side(row), side(-row)
            if value:
                right.append(f"{value:g}")
            equations.append(f"{' + '.join(left) or '0'} = {' + '.join(right) or '0'}")
        return equations
