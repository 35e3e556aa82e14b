"""The frame of scores, with their intervals, calibration and plots."""

from typing import Any, Self

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import check_alpha, check_whole
from semicompreg._util._machine import blockwise
from semicompreg._util._types import Floats, Seed
from semicompreg.assessment._scorer import SCORES, Scorer
from semicompreg.prediction._prediction import interval, with_level
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._score_plots import plot_calibration, plot_scores


class Assessment(pd.DataFrame):
    """A DataFrame of scores by time, from ``assess`` or ``cross_validate``. A part of it is plain.

    ``observed`` and ``predicted`` are the share with the event and the mean predicted risk.
    ``brier`` is the mean squared error of the risks, and ``integrated_brier`` its mean from the
    start. ``scaled_brier`` is the share of it that is saved over giving everyone the observed
    risk. ``auc`` is the chance that someone with the event has a higher risk than someone without
    it, who may have died. ``concordance`` also counts the pairs of events in their order, and is
    NaN for a state that can be left.

    Intervals come from the Bayesian bootstrap of the subjects or clusters, with the predictions
    held fixed and the censoring weights found again. ``nrep`` is the number of replicates, and
    ``rng`` their seed.
    """

    _metadata = ["_scorer", "_captions", "_event"]  # noqa: RUF012

    @classmethod
    @blockwise()
    def _of(cls, scorer: Scorer, times: Floats, captions: Captions, event: str) -> Self:
        scores = scorer.scores(scorer.outcomes.units.weights)
        frame = cls(scores, pd.Index(times, name="time"), SCORES)
        frame._scorer, frame._captions, frame._event = scorer, captions, event
        return frame

    def _errors(self, replicates: Floats) -> Floats:
        return replicates.std(axis=0, ddof=1) * np.sqrt(self._scorer.outcomes.units.correction)

    def _critical(self, alpha: float) -> float:
        check_alpha(alpha)
        return self._scorer.outcomes.units.reference.critical(alpha)

    def _long(self, columns: dict[str, Floats]) -> pd.DataFrame:
        index = with_level(self.index, SCORES, "score")
        return pd.DataFrame({name: column.ravel() for name, column in columns.items()}, index)

    @blockwise()
    def summary_frame(self, alpha: float = 0.05, *, nrep: int = 300, rng: Seed = 0) -> pd.DataFrame:
        """By (time, score): ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``."""
        critical = self._critical(alpha)
        value = self[SCORES].to_numpy()
        scorer = self._scorer
        error = self._errors(np.array([scorer.scores(w) for w in scorer.resamples(nrep, rng)]))
        lower, upper = interval(value, critical * error, np.ones(1))
        j = SCORES.index("scaled_brier")  # which can be negative
        lower[:, j], upper[:, j] = value[:, j] + np.outer([-1, 1], critical * error[:, j])
        return self._long({"estimate": value, "se": error, "ci_lower": lower, "ci_upper": upper})

    @blockwise()
    def difference(
        self, other: "Assessment", alpha: float = 0.05, *, nrep: int = 300, rng: Seed = 0
    ) -> pd.DataFrame:
        """These scores less another model's on the same subjects, with paired intervals and tests.

        Two fits that are scored on their own data favour the larger, so use new data or
        ``cross_validate`` for that. Both are scored with the same censoring weights, from the
        covariates of either model, so this can differ from subtracting the two frames.
        """
        if not isinstance(other, Assessment):
            raise TypeError(f"other must be the result of assess(); got a {type(other).__name__}.")
        if not all(
            map(np.array_equal, _what_is_scored(self._scorer), _what_is_scored(other._scorer))
        ):
            raise ValueError(
                "A difference needs the same subjects, weights, event and times in both. If one "
                "model left out rows with missing values, assess both on data without those rows."
            )
        if bool(self._scorer.predictions) != bool(other._scorer.predictions):
            raise ValueError("A difference needs the same censoring= in both.")
        first, second = self._scorer.beside(other._scorer)

        def gap(weights: Floats) -> Floats:
            return first.scores(weights) - second.scores(weights)

        critical = self._critical(alpha)
        value = gap(first.outcomes.units.weights)
        error = self._errors(np.array([gap(weights) for weights in first.resamples(nrep, rng)]))
        columns = {
            "difference": value,
            "se": error,
            "ci_lower": value - critical * error,
            "ci_upper": value + critical * error,
            "pvalue": self._scorer.outcomes.units.reference.pvalue(value / error),
        }
        return self._long(columns).drop("observed", level="score")

    @blockwise()
    def calibration(
        self, groups: int = 10, alpha: float = 0.05, *, nrep: int = 300, rng: Seed = 0
    ) -> pd.DataFrame:
        """The observed risk beside the predicted, in groups of equal size by predicted risk.

        Returns
        -------
        DataFrame
            By (time, group): ``subjects``, ``predicted``, ``observed``, and the ``ci_lower`` and
            ``ci_upper`` of that. It is NaN where no one in the group is followed so far, and has
            no interval where all or none had the event.
        """
        check_whole("groups", groups, 1, 100)
        scorer = self._scorer
        critical = self._critical(alpha)
        frames = {}
        units = scorer.outcomes.units
        for time, j in zip(self.index, scorer.asked, strict=True):
            group = scorer.groups(j, groups)
            replicates = scorer.calibration(j, group, [units.weights, *scorer.resamples(nrep, rng)])
            predicted, observed = replicates[0].T
            error = self._errors(replicates[1:, :, 1])
            margin = critical * np.where(error > 1e-12, error, np.nan)
            lower, upper = interval(observed, margin, np.ones(1))
            subjects = np.bincount(group, units.counts).astype(int)
            columns = {
                "subjects": subjects,
                "predicted": predicted,
                "observed": observed,
                "ci_lower": lower,
                "ci_upper": upper,
            }
            frames[time] = pd.DataFrame(columns, np.arange(len(observed)) + 1)
        return pd.concat(frames, names=["time", "group"])

    def plot_calibration(
        self, groups: int = 10, *, alpha: float = 0.05, ax: AxesLike = None
    ) -> Figure:
        """``calibration`` in a panel for each time. A calibrated model lies on the diagonal."""
        table = self.calibration(groups, alpha)
        return plot_calibration(table, self._event, self._captions, alpha, ax)

    def plot_scores(self, *, alpha: float = 0.05, label: str = "", ax: AxesLike = None) -> Figure:
        """The Brier score and the AUC over time. To compare models, give each the same two Axes."""
        return plot_scores(self.summary_frame(alpha), self._event, self._captions, alpha, label, ax)


def _what_is_scored(scorer: Scorer) -> list[Any]:
    """The subjects, their outcomes and weights, and the times: all but the predictions."""
    outcomes = scorer.outcomes
    return [
        *outcomes.followed.state().values(),
        *outcomes.stretches,
        *outcomes.units[:5],
        scorer.grid[scorer.asked],
    ]
