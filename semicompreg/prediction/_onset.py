"""How a transition's design changes with the time at which its state was entered."""

import numpy as np
import pandas as pd

from semicompreg._util._types import Floats, Ints
from semicompreg.data.formula._specials import ONSET
from semicompreg.likelihood._assembly import at_onsets
from semicompreg.likelihood._transition import Transition

#: How many numbers are kept, so that a prediction's many evaluations run the formula once.
_KEPT = 20_000_000


def onset_patterns(transition: Transition, frame: pd.DataFrame) -> Ints:
    """A code for each row, shared by rows that agree in all that ``onset()`` interacts with."""
    terms = [
        variables for variables in transition.design.term_variables().values() if ONSET in variables
    ]
    names = sorted(set().union(*terms) - {ONSET})
    if not names:
        return np.zeros(len(frame), dtype=int)
    return frame.groupby(names, sort=False, observed=True, dropna=False).ngroup().to_numpy()


class OnsetEffect:
    """The columns that depend on the onset, less their usual values, over their spread."""

    def __init__(self, transition: Transition, frame: pd.DataFrame, pattern: Ints) -> None:
        design, rotation = transition.design, transition.whitening.rotation
        terms = [term for term, variables in design.term_variables().items() if ONSET in variables]
        self._columns = [j for term in terms for j in design.terms[term]]
        self._transition = transition
        self._frame = frame.iloc[np.unique(pattern, return_index=True)[1]]
        self._spread = 1 / np.linalg.norm(rotation[self._columns], axis=1)
        #: From the transition's working coefficients to those of these columns.
        self.chain = rotation[self._columns] * self._spread[:, None]
        usual = design.apply(self._frame.drop(columns=ONSET, errors="ignore"))
        self._usual = usual[:, self._columns]
        self._kept: dict[tuple[bytes, bytes], Floats] = {}

    def of_each(self, pattern: Ints, onsets: Floats) -> Floats:
        """Rows x columns, for each pattern at its own onset."""
        if not len(pattern):
            return np.empty((0, len(self._columns)))
        matrix = at_onsets(self._transition, self._frame, pattern, np.maximum(onsets, 1e-300))
        return (matrix[:, self._columns] - self._usual[pattern]) / self._spread

    def of_all(self, patterns: Ints, onsets: Floats) -> Floats:
        """Patterns x onsets x columns."""
        key = patterns.tobytes(), onsets.tobytes()
        if key not in self._kept:
            if sum(kept.size for kept in self._kept.values()) > _KEPT:
                self._kept.clear()
            distinct, place = np.unique(onsets, return_inverse=True)
            changes = self.of_each(
                np.repeat(patterns, len(distinct)), np.tile(distinct, len(patterns))
            )
            self._kept[key] = changes.reshape(len(patterns), len(distinct), changes.shape[1])[
                :, place
            ]
        return self._kept[key]
