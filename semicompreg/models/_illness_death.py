"""The illness-death model with a shared frailty."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from semicompreg._exceptions import check_choice
from semicompreg.data._response import Surv3
from semicompreg.data._sample import prepare_sample
from semicompreg.frailties._base import make_frailty
from semicompreg.hazards._base import Baseline
from semicompreg.inference.prediction._process import Process
from semicompreg.inference.prediction._request import Question, illness_death_question
from semicompreg.likelihood._illness_death import illness_death_paths
from semicompreg.likelihood._paths import Paths
from semicompreg.models._base import PathModel
from semicompreg.models._inputs import Formula, read_inputs
from semicompreg.models._selection import SplineSearch, search_splines
from semicompreg.results._results import IllnessDeathResults


class IllnessDeath(PathModel):
    """Proportional hazards for illness, death, and death after illness, with a shared frailty.

    Parameters
    ----------
    endog : Surv3
        The times and events.
    exog : array_like, DataFrame or dict, optional
        The covariates, without a constant. A dict such as ``{"h1": X1, "h3": X3}`` gives each
        transition its own, and none to those left out.
    baseline : str, baseline object or dict
        "exponential", "weibull", "gompertz", "piecewise", "bspline" or "royston-parmar"; an
        object such as ``BSpline(2)``; or a dict by transition, where the others stay Weibull.
    frailty : {"gamma", "inverse-gaussian", "lognormal", None}
    clock : {"semi-markov", "markov"}
        Whether h3 is a function of the time since illness, or since the origin.
    frailty_at : {"origin", "entry"}
        Under left truncation, where the frailty has its stated law. "origin" allows for those
        who survive to entry being less frail. "entry" is equation 9 of Lee et al.
    weights : str or array_like, optional
        Sampling weights. They make the sandwich the default covariance.
    freq_weights : str or array_like, optional
        How many identical subjects each row stands for.
    missing : {"drop", "raise"}
        Whether a row with a missing value is left out, and counted in the summary, or refused.
    tie_shift : float, optional
        How far to separate an illness and a death at one time, or an event from entry. By
        default half the smallest gap between recorded times. 0 refuses such rows.
    engine : {"formulaic", "patsy"}
        Which library reads a formula's right-hand side.

    Notes
    -----
    Given the frailty u, the hazards of illness (k = 1), of death without illness (k = 2) and of
    death after it (k = 3) are

        h_k(t | x, u) = u h0_k(t) exp(x' b_k).

    A subject with m events and cumulative hazard A at u = 1 contributes the hazards at those
    events times M(m, A) = E[u^m exp(-u A)], divided by the same for the history up to entry.

    References
    ----------
    Lee et al. (2021), on the frailty illness-death model for left-truncated data.

    Examples
    --------
    >>> from semicompreg import IllnessDeath, datasets
    >>> colon = datasets.load_colon().query("rtime < dtime or recur == 0")
    >>> fit = IllnessDeath.from_formula("Surv3(rtime, recur, dtime, death) ~ node4", colon).fit()
    >>> list(fit.hazard_ratios().index)
    ['h1.node4', 'h2.node4', 'h3.node4']
    """

    _kind = "IllnessDeath"
    _title = "Illness-death model"
    _routes: ClassVar = {"h1": "healthy to ill", "h2": "healthy to dead", "h3": "ill to dead"}
    _options = (
        "formula",
        "frailty",
        "clock",
        "frailty_at",
        "engine",
        "_late_entries",
        "_last_time",
    )
    results_class = IllnessDeathResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        baseline: str | Baseline | Mapping[str, str | Baseline] = "weibull",
        frailty: str | None = "gamma",
        clock: str = "semi-markov",
        frailty_at: str = "origin",
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
        tie_shift: float | None = None,
        engine: str = "formulaic",
    ) -> None:
        make_frailty(frailty)
        check_choice("clock", clock, ["semi-markov", "markov"])
        check_choice("frailty_at", frailty_at, ["origin", "entry"])
        self.frailty, self.clock, self.frailty_at, self.engine = frailty, clock, frailty_at, engine
        self.formula = endog.text if isinstance(endog, Formula) else None
        inputs = read_inputs(endog, exog, (Surv3,), list(self._routes), engine)
        sample = prepare_sample(
            *inputs,
            weights=weights,
            freq_weights=freq_weights,
            missing=missing,
            tie_shift=tie_shift,
        )
        self._late_entries = int(sample.counts @ (sample.histories.entry > 0))
        self._last_time = float(sample.histories.exit.max())
        self._setup(sample, baseline, inputs.response._text)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, subset: Any = None, *, eval_env: Any = None, **options: Any
    ) -> Self:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            ``"Surv3(L, Y1, d1, Y2, d2) ~ a + b"`` uses the same covariates in each transition,
            and ``"... ~ a + b | a | 1"`` gives h1, h2 and h3 their own.
        data : pandas, polars or Arrow data frame
            It is not changed.
        subset : array_like, optional
            A boolean mask, or index labels.
        eval_env : int or dict, optional
            Where to find functions and variables that are not columns: so many frames above the
            caller's, or in this dict.
        **options
            Those of the class. An option that means a column takes its name or an array.
        """
        return cls(Formula.capture(formula, data, subset, eval_env), None, **options)

    def search_splines(
        self,
        knots: int | Iterable[int] = (1, 2, 3),
        degree: int | Iterable[int] = (1, 2, 3),
        *,
        criterion: str = "aic",
        transitions: Sequence[str] | None = None,
        common: bool = False,
        **fit_options: Any,
    ) -> SplineSearch:
        """Fit B-spline baselines of several sizes, and choose among them.

        Each size is first tried in all transitions at once. Then one transition at a time is
        changed, until no single change improves the criterion.

        Parameters
        ----------
        knots, degree : int or list of int
            The numbers of interior knots, and the degrees, to try.
        criterion : {"aic", "bic", "llf"}
            Lee et al. take the largest log-likelihood, which favours the largest model.
        transitions : list of str, optional
            Those to search; the others keep this model's baselines. By default all.
        common : bool
            Give all the transitions searched one size.
        **fit_options
            For ``fit``.

        Returns
        -------
        SplineSearch
            The tuple (fit, table). The fit's errors do not allow for its having been chosen.
        """
        return search_splines(self, knots, degree, criterion, transitions, common, fit_options)

    def _paths(self, with_frailty: bool) -> tuple[Paths, Paths | None]:
        from_origin = with_frailty and self.frailty_at == "origin"
        return illness_death_paths(self._rows.histories, self.clock == "markov", from_origin)

    def _question(self, **request: Any) -> Question:
        markov = self.clock == "markov"
        return illness_death_question(
            self._transitions,
            lambda curves, theta, history: Process(curves, self._law, theta, markov, history),
            markov=markov,
            from_origin=self.frailty_at == "origin" or not self._late_entries,
            last=self._last_time,
            **request,
        )

    def _typical_start(self) -> float:
        """Where curves begin: with late entry, once enough are at risk."""
        if self._sample is None:
            return self._transitions[0].window.first
        return float(np.quantile(self._sample.histories.entry, 0.1))

    def _clock_label(self, transition: int) -> str:
        return "time since illness" if transition == 2 and self.clock != "markov" else "time"

    def _facts(self) -> list[tuple[str, str]]:
        late = f"{self._late_entries:,} subjects" if self._late_entries else "none"
        frailty = "none" if self._law is None else self._law.title
        if self._law is not None and self._late_entries:
            frailty += ", at the origin" if self.frailty_at == "origin" else ", at entry"
        clock = (
            "since the origin (Markov)" if self.clock == "markov" else "since illness (semi-Markov)"
        )
        return [("Late entry", late), ("Frailty", frailty), ("Time in h3", clock)]

    def _frailty_notes(self) -> list[str]:
        first, last = self._transitions[0].window[:2]
        if self.frailty_at == "entry" or first < 0.1 * last:
            return []
        return [
            f"No one is observed before time {first:.4g}, so theta at the origin rests on hazards "
            "extrapolated back to 0. A later origin, or frailty_at='entry', avoids that."
        ]

    def _why_not_nested(self, restricted: Self) -> str | None:
        if self.clock != restricted.clock and restricted.baselines["h3"]._name != "exponential":
            return "their clocks differ"
        if restricted.frailty and self._late_entries and self.frailty_at != restricted.frailty_at:
            return "they differ in frailty_at"
        return super()._why_not_nested(restricted)
