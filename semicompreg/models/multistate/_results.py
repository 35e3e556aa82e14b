"""The results of a multi-state model."""

from collections.abc import Hashable, Sequence
from itertools import compress
from typing import TYPE_CHECKING, Unpack

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import (
    DataWarning,
    ExtrapolationWarning,
    check_alpha,
    warn,
)
from semicompreg._util._machine import blockwise
from semicompreg._util._progress import showing_progress
from semicompreg._util._replicates import check_nrep
from semicompreg._util._types import ArrayLike, Column, Draw, Floats, Frame, Seed, Times
from semicompreg.base._hazard_results import HazardResults
from semicompreg.base._storage import saved_as
from semicompreg.continuous._hazard_jobs import RowHazards
from semicompreg.continuous._hazard_simulator import HazardSimulator
from semicompreg.inference._likelihood_ratio import LikelihoodRatioTest, likelihood_ratio
from semicompreg.inference._refitting import check_likelihood
from semicompreg.models.multistate._fitter import MultiStateFitter
from semicompreg.models.multistate._outcomes import course_table
from semicompreg.models.multistate._rates import banded_transitions, rates_by_stratum
from semicompreg.models.multistate._structure import TransitionKey, name_of
from semicompreg.models.multistate._tables import (
    band_table,
    contrast_table,
    intensity_table,
    pair_table,
)
from semicompreg.models.multistate._wording import MultiStateWording
from semicompreg.models.multistate.visits._prevalence import prevalence_table
from semicompreg.models.multistate.visits._replica import Redrawing
from semicompreg.models.multistate.visits._structure import VisitStructure
from semicompreg.nonparametric._by_group import States
from semicompreg.nonparametric._observed import By, certainly
from semicompreg.nonparametric._observed_curves import ObservedCurves
from semicompreg.nonparametric._quantities import Occupied
from semicompreg.prediction._estimands import Quantity
from semicompreg.prediction._population import one_row
from semicompreg.prediction._request import Conditions, Moment, read_grid
from semicompreg.reporting._canvas import AxesLike, Figure
from semicompreg.reporting._check_plots import plot_prevalence
from semicompreg.reporting._hazard_plots import HazardCurve, plot_intensities
from semicompreg.uncertainty._curves import hazard_band, hazard_curve

if TYPE_CHECKING:
    from semicompreg.models.multistate._model import MultiState  # noqa: F401


@saved_as("MultiStateResults")
class MultiStateResults(HazardResults["MultiState"]):
    """A fitted multi-state model, with the members of ``IllnessDeathResults`` that apply to it.

    ``nobs`` counts subjects, who are also the units of scores, the sandwich and the bootstrap.
    """

    @property
    def _fitter(self) -> MultiStateFitter:
        return self.model._fitter

    _wording_type = MultiStateWording

    def predict(
        self,
        exog: Frame = None,
        times: Times | None = None,
        which: Quantity = "state_probabilities",
        start: Moment = 0,
        state: Hashable = None,
        *,
        average: bool = False,
        agg_weights: Column | None = None,
        wide: bool = False,
        **history: Unpack[Conditions],
    ) -> pd.DataFrame:
        """The probability of each state, the time in it, or the intensities, from a known state.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            The rows to predict for; by default each subject's first.
        times : float or array_like
            Times since the origin. ``numpy.inf`` gives the probability of ever reaching a state, or
            the whole time spent in it.
        which : str
            "state_probabilities", "cumulative_incidence" (of having reached each state),
            "survival" (of being in a state that has an exit), "event_free_survival" (of having
            made no move), "time_in_state", "life_expectancy" or "stay" (the time still to be spent
            in `state` before leaving it; for these two `times` is optional), "hazard",
            "cumulative_hazard" or "explanatory_hazard_ratio".
        start : float or str
            The time at which the state is known. It may name a column of `exog`, as may `state`,
            `onset` and `entry`, so that each row has its own. A time before a row's own start
            gives NaN.
        state : label, optional
            The state at `start`. By default it is the one that no transition leads into, or else
            the one called "healthy".
        average : bool
            Give the mean over the rows: a standardised risk.
        agg_weights : str or array_like, optional
            Weights for that mean. The fit's own rows have the fit's weights by default.
        wide : bool
            Give a row for each row of `exog`, in its order, and columns by (quantity, time).
        onset : float, optional
            When that state was entered; by default at `start`.
        frailty : float, optional
            Condition on this frailty, as intensities must. By default it is integrated out.
        entry : float, optional
            With ``frailty_at="entry"``, the time at which the frailty has its stated distribution;
            by default `start`.
        relative : bool
            Count `times` from `start`, as in "the risk in the next five years".
        path : dict, optional
            Covariates that change, as in ``{"smoker": {0: 1, 60: 0}}``: each variable's value from
            each time on.
        discount : float, optional
            A yearly rate, such as 0.035, at which expected times are discounted from `start`.
        utilities : dict, optional
            A weight from 0 to 1 for each living state. It adds ``qaly`` to "life_expectancy".
        expected : LifeTable, optional
            The floor of mortality: from `start` on, each person's own hazard of death is at least
            the table's rate. In a model that has a table, it takes that one's place, and
            "relative_survival" leaves the table out.
        unit : {"years", "months", "weeks", "days"}, optional
            The unit of the times, for `discount` and `expected`; by default years.

        Returns
        -------
        DataFrame
            Indexed by (row, time), or by time for a mean, with a column for each state or
            transition.
        """
        request = {"times": times, "which": which, "start": start, "state": state, **history}
        return self._predict(exog, average, agg_weights, wide, **request)

    def intensities(
        self, alpha: float = 0.05, per: float = 1, *, exog: Frame = None
    ) -> pd.DataFrame:
        """The rate of each transition whose baseline is constant in bands, band by band.

        Any frailty is at 1. Intervals are on the log scale. A band without exposure has no rate.
        One without events has rate 0, with the exact Poisson upper limit if it is a crude rate
        and there are no sampling weights or clusters.

        Only a crude rate has ``events`` and ``exposure`` beside it. With covariates, an offset, a
        frailty, a shared baseline, a constraint or ``Panel``, the rate is not their ratio, and they
        are left out. Sampling weights enter a crude rate, but not those counts.

        With ``expected=``, the column ``is_excess`` marks the rates that add to the life table's.

        Parameters
        ----------
        alpha : float
            One minus the intervals' coverage.
        per : float
            Give rates per this much time at risk.
        exog : dict or one-row DataFrame, optional
            Whose rates. By default they are the baseline's: a covariate is at 0 or its reference
            level, and a centred term, such as ``s(age)``, has its average effect.

        Returns
        -------
        DataFrame
            Indexed by (transition, band), or with ``strata()`` by (transition, stratum, band). The
            columns are ``start``, ``stop``, ``events``, ``exposure``, ``rate``, ``se``,
            ``ci_lower`` and ``ci_upper``.
        """
        person = self._whose_rates(exog, banded_transitions(self._fitter))
        return intensity_table(self._fitter, self._fit, person, alpha, per)

    def _whose_rates(self, exog: Frame, transitions: Sequence[str]) -> list[Floats] | None:
        """One person's row of each design, or None for every covariate at 0."""
        if exog is not None:
            return one_row(self._fitter.spec, exog, RowHazards.of(self._fitter).code)
        if unseen := self._presentation().never_zero(transitions):
            warn(
                f"These rates are at {' and '.join(f'{name} = 0' for name in unseen)}, which is "
                "outside the data. Say whose rates you want with exog=.",
                ExtrapolationWarning,
            )
        return None

    def contrast(
        self,
        first: TransitionKey,
        second: TransitionKey,
        alpha: float = 0.05,
        *,
        exog: Frame = None,
    ) -> pd.DataFrame:
        """The difference and the ratio of two transitions' rates, with Wald tests.

        Parameters
        ----------
        first, second : str or (state, state)
        alpha : float
            One minus the intervals' coverage.
        exog : dict or one-row DataFrame, optional
            Whose rates, as in ``intensities``.

        Returns
        -------
        DataFrame
            The row ``overall`` has each transition's rate over its own exposure. If the two have
            the same bands there is a row for each, and a row ``adjusted`` that averages both over
            one distribution of time, with Mantel and Haenszel's weights. A gap between
            ``overall`` and ``adjusted`` is Simpson's paradox. Where a crude rate is 0, the
            tests and intervals are exact; any other rate of 0 has none. With ``Panel``, the
            exposures that weight the bands put each change of state halfway between its visits.
            With ``strata()`` and no `exog`, each stratum has these rows.
        """
        names = [name_of(key, self._fit.spec.routes) for key in (first, second)]
        return contrast_table(self._fitter, self._fit, names, self._whose_rates(exog, names), alpha)

    def test_constant_intensities(
        self, transition: TransitionKey | None = None
    ) -> LikelihoodRatioTest:
        """The likelihood-ratio test that one transition's intensity, or every one, is constant.

        A smooth or Cox baseline has no set number of parameters, so the test puts in its place
        one that is constant in four bands. The p-value is doubled for each clock of these
        transitions that the data chose, since they chose the one that looks less constant.
        """
        check_likelihood(self._fit)
        self._fit.check_allows(Feature.TEST_CONSTANT_INTENSITIES)
        routes, margins = self.model.transitions, self._fitter.structure.clock_margins
        names = list(routes) if transition is None else [name_of(transition, routes)]
        chosen = sum(np.isfinite(margins.get(name, np.inf)) for name in names)
        test = self._against_constant(names)
        return test._replace(pvalue=min(float(test.pvalue * 2**chosen), 1.0))

    def _against_constant(self, names: list[str]) -> LikelihoodRatioTest:
        model, fitter = self.model, self._fitter
        tested = [t for t in fitter.spec.transitions if t.name in names and not t.source]
        if not tested:
            raise ValueError("That baseline is proportional to another. Test that one.")
        unset = [t.name for t in tested if t.has_jumps or t.hazard.roughness is not None]
        if unset:
            banded = model._with_baselines(model.baselines | dict.fromkeys(unset, "piecewise"))
            return banded.fit()._against_constant(names)
        unknown = set(self._fit.undetermined)
        # Each stratum keeps one rate of its own.
        strata = [
            row for t in tested for row in np.reshape(t.baseline_names, (-1, len(t.form.names)))
        ]
        df = sum(max(len(set(row) - unknown) - 1, 0) for row in strata)
        if not df:
            raise ValueError("The intensities are constant already. Fit with another baseline.")
        if not fitter.is_closed_form:
            constant = model._with_baselines(
                model.baselines | {t.name: "exponential" for t in tested}
            )
            if self._estimate.smooths:
                return self.compare_lr_test(constant.fit())
            return likelihood_ratio(self.llf - constant.fit().llf, df, tests_frailty=False)
        gain = 0.0
        for name in names:
            _, events, exposure = fitter.cells[name]
            seen = events > 0
            ratios = events[seen] * exposure.sum() / (exposure[seen] * events.sum())
            gain += events[seen] @ np.log(ratios)
        return likelihood_ratio(gain, df, tests_frailty=False)

    def observed_pairs(self) -> pd.DataFrame:
        """How often each state (rows) is followed by each state (columns), in the rows of the fit.

        With ``Panel`` these are pairs of visits. A spell that ends in no move is on the diagonal.
        """
        return pair_table(self._fitter)

    def outcome_table(self, by: By = None, *, ages: bool = False) -> pd.DataFrame:
        """The subjects counted by the course that they were seen to take, such as "healthy to ill".

        A course begins in the state at entry. The twelve commonest have columns. The rest are under
        "other courses", as is any that has over six stays and more stays than there are states.

        Parameters
        ----------
        by : str or list of str, optional
            Variables that are constant within each subject. By default it is each such variable of
            the model that has at most ten values.
        ages : bool
            Add the mean time and its standard deviation: at entry for the total, and at the end of
            follow-up for each course.

        Returns
        -------
        DataFrame
            Indexed by (variable, level), with ``n`` and ``%`` under ``total`` and each course. A
            course's percentage is of its row, and the total's is of all subjects. Sampling weights,
            as they are at entry, enter all but ``n``.
        """
        self._fitter.structure.require_paths()
        sample = self._fit.spec.rows
        if by is None:
            few = [name for f in sample.recorded for name in f if f[name].nunique() <= 10]
            seen = self._observed(few)
            groups = seen.by.drop(columns=list(seen.changing))
        else:
            seen = self._observed(by)
            seen.require_fixed_groups()
            groups = seen.by
        return course_table(sample, self.model.states, groups, ages)

    @showing_progress("Predicting")
    def prevalence(
        self, times: ArrayLike | None = None, *, alpha: float = 0.05, nrep: int = 50, rng: Seed = 0
    ) -> pd.DataFrame:
        """For ``Panel``: how many subjects are in each state over time, observed and expected.

        A subject counts in the state of their latest visit, until their last. That lags behind
        their true state, so the expected numbers are counted in the same way, in cohorts that
        ``simulate`` draws. Sampling weights enter both.

        Parameters
        ----------
        times : array_like, optional
            By default 11, over the span of the data.
        alpha : float
            One minus the share of the drawn cohorts that the limits hold.
        nrep, rng
            The number of cohorts, and the seed.

        Returns
        -------
        DataFrame
            Indexed by (time, state). ``observed`` and ``expected`` are counts. ``observed_share``
            is of those ``among``: the subjects still followed, or for a final state all who have
            entered. ``expected_share``, ``lower`` and ``upper`` say where it should lie.
        """
        structure, fit = self._fitter.structure, self._fit
        if not isinstance(structure, VisitStructure):
            raise ValueError("prevalence() is for Panel. With exact times, use plot_fit().")
        check_alpha(alpha)
        check_nrep(nrep)
        fit.spec.check_redraw()
        if varying := fit.spec.roles.varying:
            warn(
                f"{', '.join(varying)} changes between visits. The drawn cohorts keep its recorded "
                "values, and hold the last one after a death. If it follows the illness, the "
                "expected numbers can miss the observed ones even though the model is right.",
                DataWarning,
            )
        first = min(t.window.first for t in self._fitter.spec.transitions)
        times = np.linspace(first, structure.last_time, 11) if times is None else times
        grid = np.unique(read_grid(times, 0.0, False, self._fitter.spec.time_unit))
        with blockwise():
            predictor, frailty = HazardSimulator(self._fitter).subjects(self._estimate.params)
            redrawing = Redrawing(
                sample=fit.spec.rows,
                graph=structure.visit_graph,
                predictor=predictor,
                frailty=frailty,
                from_origin=structure.from_origin,
            )
            return prevalence_table(redrawing, grid, alpha, nrep, np.random.default_rng(rng))

    @showing_progress("Predicting")
    def plot_fit(
        self,
        times: ArrayLike | None = None,
        *,
        start: float | None = None,
        state: Hashable = None,
        alpha: float = 0.05,
        ax: AxesLike = None,
        by: By = None,
    ) -> Figure:
        """The Aalen-Johansen estimate of each state's probability, and the model's version of it.

        That version takes, at each time, the mean fitted hazard of those then at risk. ``ax`` is
        one Axes for each state, or one for all. ``by`` names columns to do this in each group of.
        With ``Panel`` it draws ``prevalence``, which is of all the subjects and so takes no
        ``state`` or ``by``.
        """
        if self._fitter.structure.has_paths:
            return super().plot_fit(times, start=start, state=state, alpha=alpha, ax=ax, by=by)
        if state is not None or by is not None:
            name = "by" if state is None else "state"
            raise ValueError(f"With Panel the plot is of all the subjects, so leave out {name}=.")
        table = self.prevalence(self._observed_times(times, start)[0], alpha=alpha)
        final = list(compress(self.model.states, self._fitter.structure.graph.final))
        return plot_prevalence(table, final, self._wording.captions, alpha, ax)

    def simulate(self, rng: Seed = None, *, visits: Draw | None = None) -> pd.DataFrame:
        """New outcomes for the fit's subjects, given their covariates and history at entry.

        Those who were censored are censored at the same time again. For the others that time is
        drawn from the Kaplan-Meier estimate of censoring. Frequency weights become repeated rows.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
        visits : float or function, optional
            With ``Panel``, a schedule as in ``simulate_multistate``. By default subjects keep their
            visits, and those who died get more, with gaps drawn from those in the data.

        Returns
        -------
        DataFrame
            The response, under the formula's names if it has plain ones; the formula's variables;
            and any ``id``, ``entered`` and ``weights``.
        """
        if visits is None:
            return self._simulate(rng)
        HazardSimulator(self._fitter).check_parametric(visits=visits)
        return self._simulate(rng, visits=visits)

    def aalen_johansen(
        self,
        times: Times | None = None,
        *,
        start: float = 0,
        state: Hashable = None,
        by: By = None,
        which: Occupied = "state_probabilities",
        landmark: bool = False,
    ) -> ObservedCurves:
        """``semicompreg.aalen_johansen`` on the rows of the fit.

        ``state`` defaults to that of ``predict``, or where there is none to the observed mix.
        ``by`` names columns, constant within each subject, to estimate it in groups of.
        """
        initial = certainly(self._fitter.structure.state_or_mix(state), len(self.model.states))
        return States(
            self._observed(by), times, start, initial, which, landmark
        ).compared_estimates()

    def plot_intensities(
        self,
        transitions: str | Sequence[TransitionKey] | None = None,
        *,
        exog: Frame = None,
        alpha: float = 0.05,
        ax: AxesLike = None,
    ) -> Figure:
        """The intensities of some transitions, or all, on a logarithmic axis with bands.

        ``exog`` says whose, as in ``plot_hazards``. More than six are sorted into panels by the
        state that they leave, unless ``ax`` is given.
        """
        exog, captions = self._presentation().person(exog)
        routes = self._fit.spec.routes
        check_alpha(alpha)
        curves = []
        if isinstance(transitions, str):
            transitions = [transitions]
        for key in transitions or routes:
            name = name_of(key, routes)
            k = list(routes).index(name)
            transition = self._fitter.spec.transitions[k]
            if transition.has_jumps:
                raise ValueError(
                    f"The Cox baseline of {name} has only jumps, and no intensity to draw. Use "
                    "plot_hazards(), which shows their sum, or fit with baseline='smooth'."
                )
            if name not in self._fitter.cells:
                curves.append(
                    hazard_curve(
                        self._fitter,
                        self._uncertainty,
                        k,
                        exog=exog,
                        captions=captions,
                        alpha=alpha,
                    )
                )
                continue
            (baseline,) = rates_by_stratum(self._fitter, self._fit, name, None).values()
            table = band_table(baseline, self._fit, alpha)
            edges = table[["start", "stop"]].to_numpy().clip(*transition.window[:2])
            rates = table[["rate", "ci_lower", "ci_upper"]].to_numpy().T
            if exog is not None:
                band = hazard_band(self._uncertainty, k, edges.mean(axis=1), exog, alpha)
                rates = np.where(table.rate > 0, band, rates[0])
            curves.append(HazardCurve.of(name, edges.ravel(), rates.repeat(2, axis=1), captions))
        return plot_intensities(curves, captions, alpha, ax)
