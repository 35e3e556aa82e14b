"""The illness-death model in scikit-learn's terms."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from semicompreg._states import INCIDENCES
from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import ArrayLike, ClockOrAuto, Floats, FrailtyAt, FrailtyName, Frame
from semicompreg.assessment._censoring import Censoring
from semicompreg.data.formula._covariates import right_side_of
from semicompreg.hazards._base import Baselines
from semicompreg.models.illness_death._model import IllnessDeath
from semicompreg.regularization._groups import PenaltyName

_RESPONSE = ["_L", "_Y1", "_d1", "_Y2", "_d2"]


class IllnessDeathEstimator(BaseEstimator):
    """Predicts the risk of an event by one time, and is scored by minus the Brier score.

    ``X`` holds numbers, with no constant and one level of each factor left out. ``y`` is a frame
    or an array with the columns ``[L,] Y1, d1, Y2, d2``, as ``Surv3`` takes them.

    Parameters
    ----------
    time : float
        When the event is judged.
    event : {"illness", "death", "death_without_illness", "death_after_illness"}
    start : float
        The time at which the subjects are healthy.
    censoring : {"covariates", "marginal"}
        The weights of ``score``, as in a fit's ``assess``.
    alpha, L1_wt, penalty, fusion
        As in ``fit_regularized``. With ``alpha=0`` it is the usual fit.
    baseline, frailty, clock, frailty_at
        As in ``IllnessDeath``.

    Attributes
    ----------
    results_ : IllnessDeathResults or RegularizedResults
    """

    def __init__(
        self,
        time: float | None = None,
        *,
        event: str = "illness",
        start: float = 0.0,
        censoring: Censoring = "covariates",
        alpha: float = 0.0,
        L1_wt: float = 1.0,
        penalty: PenaltyName = "elastic_net",
        fusion: float = 0.0,
        baseline: Baselines = "smooth",
        frailty: FrailtyName | None = "gamma",
        clock: ClockOrAuto = "auto",
        frailty_at: FrailtyAt = "origin",
    ) -> None:
        self.time = time
        self.event = event
        self.start = start
        self.censoring = censoring
        self.alpha = alpha
        self.L1_wt = L1_wt
        self.penalty = penalty
        self.fusion = fusion
        self.baseline = baseline
        self.frailty = frailty
        self.clock = clock
        self.frailty_at = frailty_at

    def _frame(self, X: Frame, reset: bool) -> pd.DataFrame:
        values = validate_data(self, X, reset=reset, dtype=float)
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(values.shape[1])])
        return pd.DataFrame(values, columns=names)

    def _with_outcomes(
        self, frame: pd.DataFrame, y: Frame, weights: ArrayLike | None
    ) -> pd.DataFrame:
        """The covariates, followed by the five columns of the response and the weights."""
        outcomes = pd.DataFrame(y if isinstance(y, pd.DataFrame) else np.asarray(y))
        if len(outcomes) != len(frame) or outcomes.shape[1] not in (4, 5):
            raise ValueError(
                f"y must have a row for each of the {len(frame):,} of X, and the columns [L,] Y1, "
                f"d1, Y2, d2; got the shape {outcomes.shape}."
            )
        outcomes = outcomes.set_axis(_RESPONSE[-outcomes.shape[1] :], axis=1).set_axis(frame.index)
        weights = 1.0 if weights is None else np.asarray(weights)
        outcomes = outcomes.assign(_L=outcomes.get("_L", 0.0), _weight=weights)
        return pd.concat([frame, outcomes], axis=1)

    def fit(self, X: Frame, y: Frame, sample_weight: ArrayLike | None = None) -> Self:
        """``sample_weight`` has sampling weights."""
        if self.time is None:
            raise TypeError("time= is required: the time by which the risk is predicted.")
        check_choice("event", self.event, INCIDENCES)
        frame = self._frame(X, reset=True)
        # A penalty gives 0 to a column that is constant, as a rare flag is in some folds.
        varies = frame.nunique() > 1
        terms = frame.loc[:, varies] if self.alpha and varies.any() else frame
        model = IllnessDeath.from_formula(
            f"Surv3({', '.join(_RESPONSE)}) ~ {right_side_of(terms)}",
            self._with_outcomes(frame, y, sample_weight),
            eval_env={},
            baseline=self.baseline,
            frailty=self.frailty,
            clock=self.clock,
            frailty_at=self.frailty_at,
            weights=None if sample_weight is None else "_weight",
            missing="raise",
        )
        if self.alpha:
            self.results_: Any = model.fit_regularized(
                self.alpha, self.L1_wt, penalty=self.penalty, fusion=self.fusion
            )
        else:
            self.results_ = model.fit()
        return self

    def predict(self, X: Frame) -> Floats:
        """Each row's risk of the event by ``time``."""
        check_is_fitted(self)
        rows = self._frame(X, reset=False)
        risks = self.results_.predict(
            rows, times=self.time, which="cumulative_incidence", start=self.start
        )
        return risks[self.event].to_numpy()

    def score(
        self,
        X: Frame,
        y: Frame,
        sample_weight: ArrayLike | None = None,
        *,
        censoring: Censoring | None = None,
    ) -> float:
        """Minus the Brier score at ``time``, with weights for censoring and late entry.

        ``censoring`` is by default the estimator's own, which is what a search uses.
        """
        check_is_fitted(self)
        data = self._with_outcomes(self._frame(X, reset=False), y, sample_weight)
        scores = self.results_.assess(
            data,
            times=self.time,
            event=self.event,
            start=self.start,
            weights="_weight",
            censoring=censoring or self.censoring,
        )
        return -float(scores.brier.iloc[0])
