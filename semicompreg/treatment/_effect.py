"""The public call."""

from collections.abc import Hashable, Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._states import EVENT_FREE
from semicompreg._util._exceptions import (
    DataWarning,
    ExtrapolationWarning,
    check_alpha,
    check_choice,
    warn,
)
from semicompreg._util._progress import showing_progress
from semicompreg._util._types import Column, EngineName, Floats, Frame, Missing, Subset, Times
from semicompreg.assessment._censoring import Censoring, read_censoring
from semicompreg.data.frames._rows import first_few
from semicompreg.direct._subjects import choose_event
from semicompreg.hazards._cox import Cox
from semicompreg.nonparametric._quantities import Occupied
from semicompreg.prediction._request import read_grid
from semicompreg.reporting._noted import with_notes
from semicompreg.reporting._treatment import EffectDetails, TreatmentEffect
from semicompreg.treatment import _wording as wording
from semicompreg.treatment._cohort import TreatedCohort, read_cohort
from semicompreg.treatment._estimator import EffectEstimator, EffectMethod
from semicompreg.treatment._overlap import (
    balance_table,
    check_overlap,
    check_weights,
    find_unmatched,
    overlap_table,
)
from semicompreg.treatment._propensity import Propensity, named_columns
from semicompreg.treatment._quantities import ReportedSums, reported_sums
from semicompreg.treatment._tables import EffectTables

MAX_TIMES = 200


@showing_progress("Estimating")
def treatment_effect(
    formula: str,
    data: Frame,
    *,
    treatment: str,
    times: Times,
    event: Hashable = None,
    which: Occupied = "cumulative_incidence",
    method: EffectMethod = "aipw",
    reference: Hashable = None,
    baseline: Cox | Literal["cox"] = "cox",
    treatment_model: str | None = None,
    censoring: Censoring = "covariates",
    censoring_model: str | None = None,
    alpha: float = 0.05,
    subset: Subset | None = None,
    weights: Column | None = None,
    freq_weights: Column | None = None,
    cluster: Column | None = None,
    censored: Hashable | Sequence[Hashable] = None,
    missing: Missing = "drop",
    tie_shift: float | None = None,
    engine: EngineName = "formulaic",
) -> TreatmentEffect:
    """The total effect of a treatment on each risk, or on the time in each state.

    It compares what would have happened had all the subjects been treated with what would have
    happened had none been.

    Parameters
    ----------
    formula : str
        ``Surv`` or ``Surv3``, with the confounders on the right, as in
        ``"Surv3(Y1, d1, Y2, d2) ~ age + sex"``. With the treatment added, those are the terms of a
        Cox model for each event. They may include interactions with the treatment, and
        ``strata()``. Time 0 is when the treatment is given.
    data : data frame
    treatment : str
        The column with each subject's arm, of which there must be two.
    times : float or array_like
        When the outcome is judged. Past the end of follow-up the estimates are NaN.
    event : label, optional
        The one quantity to report; by default all. Death, or each competing event, is still
        printed and plotted beside it.
    which : str
        "cumulative_incidence", the risk of each event; "time_in_state", the mean time in each
        state; "state_probabilities"; "survival"; or "event_free_survival".
    method : {"aipw", "ipw", "g-formula"}
        "g-formula" averages the predictions of the outcome's model. "ipw" weights the subjects by
        the inverse chances of their arm and of being uncensored. "aipw" is doubly robust: it is
        right if either of those is.
    reference : label, optional
        The arm to compare with. By default it is the lower value or the first category, unless
        the formula names another, as ``C(rx, Treatment("Obs"))`` does.
    baseline : "cox" or Cox
        The baselines of the outcome's model are unspecified, with Breslow's rule for ties.
    treatment_model : str, optional
        The right-hand side of the logistic regression for the treatment. By default it has the
        formula's terms.
    censoring : {"covariates", "marginal"}
        By default, censoring is estimated in each arm, within groups of any covariates on which
        the data show it to depend. "marginal" takes it to be the same for everyone.
    censoring_model : str, optional
        The right-hand side of a Cox model for censoring, in place of those groups. Each arm has a
        baseline of its own, unless this has the treatment in it.
    alpha : float
        One minus the intervals' coverage.
    subset, weights, freq_weights, censored, missing, tie_shift, engine
        As for a model's ``from_formula``. Sampling weights are taken as known.
    cluster : str or array_like, optional
        The labels of subjects who are not independent.

    Returns
    -------
    TreatmentEffect
        A frame with the columns of ``compare_scenarios``, in which the scenario is the treated
        arm. It also has the overlap, the balance and the attributable fraction.

    Raises
    ------
    DataError
        If one arm has no one like some of the other's subjects, or if there is late entry.

    Notes
    -----
    The errors allow for the estimation of every working model and for the sampling of the
    covariates. With ``Surv3``, death from any cause has working models of its own, so nothing is
    assumed about how survival depends on the time of the illness.
    """
    options = dict(locals())
    del options["data"], options["times"]
    check_alpha(alpha)
    check_choice("which", which, get_args(Occupied))
    check_choice("method", method, get_args(EffectMethod))
    _check_models(baseline, read_censoring(censoring), censoring_model)
    cohort = read_cohort(formula, data, treatment, options)
    grid = _read_times(times, cohort)
    reported = reported_sums(cohort.graph, which)
    shown = reported.usual if event is None else [_read_event(event, reported, cohort)]

    propensity = Propensity(
        named_columns(cohort.sides.treatment), cohort.is_treated, cohort.weights
    )
    unmatched = find_unmatched(cohort, propensity)
    cautions = check_overlap(cohort, unmatched)
    overlap = overlap_table(cohort, propensity, unmatched)
    if method != "g-formula":
        cautions += check_weights(overlap)
    of_risks, as_duration = which == "cumulative_incidence", which == "time_in_state"
    estimator = EffectEstimator(
        cohort,
        propensity,
        np.array(list(reported.sums.values())),
        method=method,
        censoring=censoring,
        as_duration=as_duration,
        with_observed=of_risks,
    )
    tables = EffectTables(
        times=grid,
        quantities=list(reported.sums),
        found=[estimator.at(time) for time in grid.tolist()],
        ceiling=grid if as_duration else np.ones(len(grid)),
        reference=cohort.units.reference,
        alpha=alpha,
    )
    cautions += _warn_of_unknown(estimator.unknown)
    cautions += _warn_if_too_early(grid, cohort)

    effects, captions = tables.effects(), wording.effect_captions(cohort, which)
    cautions += wording.out_of_range(_rows_of(effects, shown), as_duration)
    competing = [name for name in reported.competing if name not in shown]
    assumptions = wording.assumptions(cohort, method, censoring)
    shared_notes = [
        wording.models(cohort, method, censoring, estimator.censoring_groups),
        f"It assumes that: {'; '.join(assumptions)}.",
        *cautions,
        *map(str, cohort.sample.notes),
    ]
    beside = [wording.beside(effects, name, captions, alpha) for name in competing]
    fractions = None
    if of_risks:
        fractions = _rows_of(tables.attributable_fractions(), [*shown, *competing])
        fractions = with_notes(fractions, [wording.attributable_estimand(cohort), *shared_notes])
    details = EffectDetails(
        assumptions=assumptions,
        with_competing=_rows_of(effects, [*shown, *competing]),
        fractions=fractions,
        overlap=overlap,
        balance=balance_table(cohort, propensity),
        propensity=pd.Series(propensity.chance(1), cohort.sample.index, name="propensity"),
        is_treated=cohort.is_treated,
        weights=cohort.weights,
    )
    table = with_notes(_rows_of(effects, shown), [*beside, captions.note, *shared_notes])
    return TreatmentEffect._with(table, captions, alpha, details)


def _check_models(baseline: object, censoring: Censoring, censoring_model: str | None) -> None:
    is_cox = isinstance(baseline, Cox) or (isinstance(baseline, str) and baseline == "cox")
    features = {
        Feature.TREATMENT_EFFECT: True,
        Feature.OTHER_THAN_COX: not is_cox,
        Feature.EFRON: isinstance(baseline, Cox) and baseline.ties == "efron",
        Feature.MARGINAL_CENSORING: censoring == "marginal",
        Feature.CENSORING_MODEL: censoring_model is not None,
    }
    check_together(in_use(features), called={Feature.OTHER_THAN_COX: f"baseline={baseline!r}"})


def _read_times(times: Times, cohort: TreatedCohort) -> Floats:
    grid = pd.unique(read_grid(times, 0.0, unlimited=False, time_unit=cohort.sample.time_unit))
    if len(grid) > MAX_TIMES:
        raise ValueError(
            f"times has {len(grid):,} values, and the limit is {MAX_TIMES}, since each is a "
            "separate estimate. Twenty are enough for a curve."
        )
    return grid


def _read_event(event: Hashable, reported: ReportedSums, cohort: TreatedCohort) -> Hashable:
    # Surv calls a lone event "event", whatever its code.
    is_lone = list(cohort.graph.states) == [EVENT_FREE, "event"] and "event" in reported.sums
    if is_lone and isinstance(event, int | float | np.number | np.bool_) and event == 1:
        return "event"
    return choose_event(event, list(reported.sums))


def _rows_of(table: pd.DataFrame, quantities: Sequence[Hashable]) -> pd.DataFrame:
    return table[[name in quantities for name in table.index.get_level_values("quantity")]]


def _warn_if_too_early(grid: Floats, cohort: TreatedCohort) -> list[str]:
    """Years given for data in days would otherwise show, with certainty, no effect."""
    exits = cohort.first_events
    first = exits.time[exits.has_event].min(initial=np.inf)
    if not 0 < grid.max() < first < np.inf:
        return []
    note = (
        f"No event had happened by {grid.max():g}, so there is nothing to compare. The first is "
        f"at {first:g}. Check the unit of times=."
    )
    warn(note, DataWarning)
    return [note]


def _warn_of_unknown(unknown: dict[str, list[float]]) -> list[str]:
    notes = []
    for reason, times in unknown.items():
        listed = first_few([f"{time:g}" for time in sorted(set(times))]).replace("'", "")
        notes.append(f"Estimates at {listed} are NaN, since {reason}. Give earlier times=.")
        warn(notes[-1], ExtrapolationWarning)
    return notes
