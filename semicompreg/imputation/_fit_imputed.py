"""From incomplete data to a pooled fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import DataError, check_whole, collecting, quietly, suggest, warn
from semicompreg._util._machine import blockwise
from semicompreg._util._replicates import replicate, root_seed
from semicompreg._util._types import Floats, Frame, Saved, Seed
from semicompreg.base._model import AnyModel, check_model_class
from semicompreg.base._results import AnyResults
from semicompreg.data.formula._joined_design import plain_designs
from semicompreg.data.frames._columns import tidy
from semicompreg.data.frames._rows import counted
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._histories import Histories
from semicompreg.data.samples._sample import Sample
from semicompreg.fitter._fitter import Fitter
from semicompreg.imputation._chain import ImputationChain, State, people_of_parts, unit_of_people
from semicompreg.imputation._changes import plan_changes, read_records
from semicompreg.imputation._clusters import owners_of
from semicompreg.imputation._courses import Courses, person_of_rows, states_using
from semicompreg.imputation._covariate_models import (
    Distribution,
    Variable,
    as_predictors,
    standardised,
)
from semicompreg.imputation._gaps import Filled, fill_gaps, refuse_needed_gaps
from semicompreg.imputation._pooled import PooledResults, checked_pool
from semicompreg.imputation._stages import plan_stages, refuse_too_few
from semicompreg.likelihood._equation import Equation

MAX_IMPUTATIONS = 1000
MAX_ITERATIONS = 10_000


def fit_imputed(
    model_class: type[AnyModel],
    formula: str,
    data: Frame,
    m: int = 20,
    *,
    rng: Seed = None,
    auxiliary: str | Sequence[str] = (),
    distributions: Mapping[str, Distribution] | None = None,
    iterations: int = 10,
    fit_options: Mapping[str, object] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> PooledResults:
    """Impute the missing covariates compatibly with the model, fit it to each imputation, and pool.

    A missing value is drawn from its regression on the other covariates, times the subject's own
    likelihood under the model. So the imputations respect late entry, the frailty, and every
    transform and interaction in the formula. The values must be missing at random.

    A covariate that describes the ``groups``, or the clusters of ``fit_options``, gets one value
    for each.

    Parameters
    ----------
    model_class : a model, such as the illness-death model
    formula, data
        As in ``from_formula``.
    m : int
        The number of imputations. Each comes from a chain of its own.
    rng : int or numpy.random.Generator, optional
        The seed. The result does not depend on `n_jobs`.
    auxiliary : str or list of str
        Further columns that predict the missing values, or who lacks them. They may predict the
        outcome, and may have gaps too.
    distributions : dict, optional
        For a variable, "normal", "lognormal" or "categorical". By default a factor or a column
        with two values is categorical, and a number takes whichever of the others fits it better.
    iterations : int
        The length of each chain, after a common start of the same length.
    fit_options : dict, optional
        For ``fit``, such as ``cluster``.
    n_jobs : int, optional
        The number of processes, as in joblib.
    progress : bool, optional
        Whether to show a progress bar; by default, if slow, on a terminal or in a notebook.
    **options
        For ``from_formula``.

    References
    ----------
    Bartlett et al. (2015), on imputation that is compatible with the substantive model.
    """
    check_model_class(model_class)
    check_whole("m", m, 2, MAX_IMPUTATIONS)
    check_whole("iterations", iterations, 1, MAX_ITERATIONS)
    generator = np.random.default_rng(root_seed(rng))
    fitting: Saved = dict(fit_options or {})
    auxiliary = [auxiliary] if isinstance(auxiliary, str) else list(auxiliary)
    if not all(isinstance(name, str) for name in auxiliary):
        raise TypeError("auxiliary= takes the names of columns. Add the values to the data first.")
    # A column of clusters must be read from the data, and must not be imputed.
    clusters = [fitting.get("cluster"), *dict(fitting.get("cov_kwds") or {}).values()]
    filled = fill_gaps(formula, data, auxiliary, options, clusters, generator)
    with collecting() as warnings:
        model = model_class.from_formula(formula, filled.frame, **options)
    refuse_needed_gaps(filled, model._fitter.spec.rows)
    for message, category in warnings:
        warn(message, category)
    with quietly(), blockwise():
        chain, state = _begin(model, filled, auxiliary, dict(distributions or {}), fitting)
        state = chain.run(state, iterations, generator)[0]
    task = partial(_impute_and_fit, type(model), model._fitter, chain, state, iterations, fitting)
    replicates = replicate(task, root_seed(generator), range(m), n_jobs, progress)
    imputations = [imputation for _, imputation in replicates]
    spec = model._fitter.spec
    traces = dict(enumerate(imputation.trace for imputation in imputations))
    pooled = checked_pool(
        [_rebuilt(model, filled, chain, imputation) for imputation in imputations],
        notes=[_describe(chain, auxiliary, spec.has_jumps)],
        imputed={
            variable.name: _values(spec.rows, variable, imputations) for variable in chain.variables
        },
        trace=pd.concat(traces, names=["imputation"]),
    )
    if (most := pooled._most_missing) ** iterations > 0.2:
        warn(
            f"Up to {most:.0%} of the information is missing, and then chains of {iterations} "
            "iterations may not forget their common start. Look at plot_trace(), and raise "
            "iterations=.",
            ConvergenceWarning,
        )
    return pooled


class _Imputation(NamedTuple):
    """What a worker sends back of one imputation and its fit."""

    values: Mapping[str, Floats]
    trace: pd.DataFrame
    #: The keyword arguments of the results, besides their model.
    results: Saved
    #: What the fit settled on its fitter, such as the penalties.
    settled: Saved


def _begin(
    model: AnyModel,
    filled: Filled,
    auxiliary: list[str],
    distributions: dict[str, Distribution],
    fitting: Saved,
) -> tuple[ImputationChain, State]:
    """The chain, and its state with the gaps filled crudely."""
    fitter = model._fitter
    spec = fitter.spec
    sample = spec.rows
    fitter.check_allows(Feature.FIT_IMPUTED)
    table = Table(filled.frame)
    rows = sample.table.in_frame(_first_rows(sample))
    covariates = _covariates(fitter, table)
    columns = {
        str(table[name].name): tidy(table[name], name, "either", []).iloc[rows]
        for name in auxiliary
    }
    has_auxiliary = bool(columns.keys() - covariates.keys())
    columns |= covariates
    gaps = {}
    for name in columns:
        lacking = filled.gaps.get(table.columns.as_given(name))
        if lacking is not None and lacking[rows].any():
            _refuse_additive(name, spec.transitions)
            gaps[name] = lacking[rows]
    if not gaps:
        raise DataError(
            "No covariate has a missing value, so there is nothing to impute. Use fit()."
        )
    for name in distributions:
        if name not in gaps:
            raise ValueError(
                f"{name!r} is in distributions=, but is not imputed.{suggest(name, gaps)}"
            )

    stand_in = model._of(fitter.with_unit_terms())
    error_options = {
        key: value for key, value in fitting.items() if key in ("cluster", "cov_type", "cov_kwds")
    }
    start = stand_in.fit(**error_options)
    clusters = start._covariance.clusters
    units = unit_of_people(sample)
    clusterings = [units] if clusters is None else [clusters[units], units]
    variables = {}
    for name, lacking in gaps.items():
        column = columns.pop(name).rename(name)
        factor, bounded = _uses(name, spec.transitions)
        owner = owners_of(column, lacking, clusterings)
        variables[name] = Variable.of(
            column, lacking, owner, asked=distributions.get(name), factor=factor, bounded=bounded
        )

    for name in spec.roles.outcome:  # the model has warned that these use the future
        columns.pop(name, None)
    states = {
        name: states_using(name, fitter)
        for name in covariates
        if name in columns or name in variables
    }
    courses = Courses.of(sample)
    records = read_records(fitter, courses)
    for name in spec.roles.varying:  # their columns have the values at entry
        states[name] = frozenset(courses.state)
    stages = plan_stages(courses, _entry(sample), columns, variables, states, records.last_values())
    refuse_too_few(stages, has_auxiliary)
    changes = plan_changes(courses, records)
    chain = ImputationChain(stand_in._fitter, list(variables.values()), stages, changes, clusters)
    values = {name: variable.start for name, variable in variables.items()}
    working = stand_in._fitter.working(start._estimate.params)
    return chain, State(values, chain.completed(sample, values), working)


def _covariates(fitter: Fitter[Equation], table: Table) -> dict[str, pd.Series]:
    """Each person's value of each variable in the formula. For one that changes, that at entry."""
    sample = fitter.spec.rows
    columns = {}
    for frame, person in zip(sample.recorded, people_of_parts(sample), strict=True):
        for name in frame.columns.intersection([*table.columns, *sample.varying]):
            # Spells may have a covariate of the ill only in the rows that need it.
            known_first = np.argsort(frame[name].isna().to_numpy(), kind="stable")
            chosen = known_first[np.unique(person[known_first], return_index=True)[1]]
            columns[name] = frame[name].iloc[chosen]
    for frame, rows in zip(sample.recorded, sample.design_rows(sample.first_rows), strict=True):
        for name in frame.columns.intersection(fitter.spec.roles.varying):
            columns[name] = frame[name].iloc[rows][: len(_first_rows(sample))]
    return columns


def _uses(name: str, transitions: Sequence[Equation]) -> tuple[bool, bool]:
    """Whether the variable is a factor, and whether it is inside a transform."""
    factor = transformed = False
    for transition in transitions:
        design = plain_designs(transition.design)[0]
        for text, expression in design.parsed().factors.items():
            if name in (use.name for use in expression.uses):
                whole = expression.is_name or set(expression.functions) & {"C", "strata"}
                factor |= bool(whole) and text in design.levels
                transformed |= not expression.is_name
    return factor, transformed


def _first_rows(sample: Sample) -> np.ndarray:
    """Each person's first row of the table."""
    return sample.rows[sample.first_rows]


def _entry(sample: Sample) -> Floats:
    """Predictors for the time and state of entry.

    The likelihood is conditional on the history up to entry, so the covariate models are too.
    """
    seen = sample.histories.take(np.arange(len(sample.rows))[sample.first_rows])
    state = 1 * seen.prevalent if isinstance(seen, Histories) else seen.source
    late = standardised(seen.entry[:, None])
    return np.hstack([late, standardised(late**2), as_predictors(pd.Series(state, dtype=object))])


def _refuse_additive(name: str, transitions: Sequence[Equation]) -> None:
    for transition in transitions:
        if transition.excess_names and name in plain_designs(transition.design)[-1].variables:
            raise ValueError(
                f"{name} has an additive effect, and an imputed value could make a hazard "
                "negative. Impute it in another way, and give the fits to pool()."
            )


def _impute_and_fit(
    model_class: type[AnyModel],
    fitter: Fitter[Equation],
    chain: ImputationChain,
    start: State,
    iterations: int,
    fitting: Saved,
    rng: np.random.Generator,
) -> _Imputation:
    with quietly():
        state, trace = chain.run(start, iterations, rng)
        fit = model_class._of(fitter.afresh(state.sample)).fit(**fitting)
    results = {
        "estimate": fit._estimate,
        "covariance": fit._covariance,
        "use_t": fit.use_t,
        "notes": fit._notes,
        "retvals": fit.mle_retvals,
        "settings": fit.mle_settings,
    }
    return _Imputation(state.values, trace, results, fit._fitter.settled)


def _rebuilt(
    model: AnyModel, filled: Filled, chain: ImputationChain, imputation: _Imputation
) -> AnyResults:
    """One imputation's results, from a worker's values and estimates and the rows here."""
    sample = model._fitter.spec.rows
    frame = filled.frame.copy(deep=False)
    table = sample.table
    rows = table.in_frame(sample.rows)
    person = (
        pd.Series(person_of_rows(sample), rows)
        .groupby(level=0)
        .first()
        .reindex(range(len(frame)), fill_value=-1)
    )
    sample = chain.completed(sample, imputation.values)
    for variable in chain.variables:
        column = pd.Series(variable.shown(imputation.values[variable.name])).reindex(
            person.to_numpy()
        )
        frame[table.columns.as_given(variable.name)] = column.set_axis(frame.index)
    fitter = model._fitter.afresh(replace(sample, table=table.of_same_rows(frame)))
    fitter.settling(imputation.settled)
    return model.results_class(model._of(fitter), **imputation.results)


def _values(sample: Sample, variable: Variable, imputations: Sequence[_Imputation]) -> pd.DataFrame:
    """A variable's imputed values, as rows x imputations."""
    labels = sample.table.index[_first_rows(sample)][variable.gaps]
    columns = [
        variable.shown(imputation.values[variable.name])[variable.gaps]
        for imputation in imputations
    ]
    return pd.DataFrame(dict(enumerate(columns)), labels).rename_axis(columns="imputation")


def _describe(chain: ImputationChain, auxiliary: Sequence[str], has_jumps: bool) -> str:
    descriptions = []
    for variable in chain.variables:
        gaps = variable.gaps
        text = f"{variable.name} for {counted(gaps.sum(), 'subject')} ({gaps.mean():.0%})"
        text += f", as {variable.distribution}"
        if not np.isnan(variable.heap):
            text += f" or else exactly {variable.heap:g}"
        if variable.describes_clusters:
            text += f", once for each of {counted(variable.missing.sum(), 'cluster')}"
            if (gaps & ~variable.missing[variable.owner]).any():
                text += " and otherwise copied from the rest of the cluster"
        descriptions.append(text)
    sentences = [f"Imputed compatibly with this model: {'; '.join(descriptions)}."]
    if auxiliary:
        sentences.append(f"Auxiliary columns: {', '.join(auxiliary)}.")
    if chain.changes:
        varying = ", ".join(chain.fitter.spec.roles.varying)
        sentences.append(f"The imputations allow for how the changes in {varying} depend on these.")
    if has_jumps:
        sentences.append("In the imputations, each Cox baseline was constant in short bands.")
    return " ".join(sentences)
