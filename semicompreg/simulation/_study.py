"""Simulation studies: bias, errors, coverage, power and convergence, with Monte Carlo errors."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, check_alpha, suggest
from semicompreg._util._machine import NO_WARNINGS
from semicompreg._util._replicates import check_nrep, replicate, root_seed
from semicompreg._util._types import Seed
from semicompreg.data.frames._rows import first_few
from semicompreg.reporting._notebook import as_html

_COLUMNS = ["estimate", "se", "ci_lower", "ci_upper"]
#: What is kept of each parameter in each fit.
_KEPT = [*_COLUMNS, "pvalue"]
_WHAT_FIT_RETURNS = (
    "It must return a fit that has standard errors, or a frame with a row for each name in truth. "
    "That needs the columns estimate, se, ci_lower and ci_upper, or for a test the column pvalue."
)
Data = TypeVar("Data")
#: One fit's rows of numbers, or the reason that it failed.
Outcome = list[list[float]] | str


class StudyFit(Protocol):
    @property
    def converged(self) -> bool: ...
    def tidy(self, alpha: float, /) -> pd.DataFrame: ...


FitFunction = Callable[[Data], StudyFit | pd.DataFrame | None]


@dataclass(frozen=True, repr=False)
class StudyResults:
    """What ``run_study`` found.

    Attributes
    ----------
    table : DataFrame
        For each parameter, and each method if there are several: ``truth``, ``mean``, ``bias``,
        ``empirical_se``, ``mean_se``, ``coverage``, ``power`` (the share of intervals that exclude
        0, or of p-values below alpha) and ``converged``, each followed by its Monte Carlo error in
        ``..._mcse``. Fits that did not converge are left out of the rest, and ``boundary`` is the
        share of the others in which the parameter had no finite estimate with a standard error.
        Those count for coverage and power only if they have an interval.
    replicates : DataFrame
        Every estimate, standard error and interval, and any p-value that ``fit`` gave in a frame.
    failures : Series
        By (replicate, method), why each fit that failed did so.
    """

    table: pd.DataFrame
    replicates: pd.DataFrame
    failures: pd.Series

    @property
    def _overview(self) -> tuple[str, pd.DataFrame]:
        shown = self.table.loc[:, ~self.table.columns.str.endswith("_mcse")]
        count = self.replicates.index.get_level_values("replicate").nunique()
        return f"Study: {count:,} replicates, {len(self.failures):,} fits failed", shown

    def __repr__(self) -> str:
        title, shown = self._overview
        return f"{title}\n{shown.to_string(float_format='{:.3g}'.format)}"

    def _repr_html_(self) -> str:
        return as_html(*self._overview, whole=True)


def run_study(
    generate: Callable[[np.random.Generator], Data],
    fit: FitFunction[Data] | Mapping[str, FitFunction[Data]],
    truth: Mapping[str, float] | pd.Series,
    nrep: int = 1000,
    *,
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    checkpoint: str | Path | None = None,
) -> StudyResults:
    """Generate and fit many data sets, and compare the estimates with the truth.

    Parameters
    ----------
    generate : function
        From a ``numpy.random.Generator`` to a data set.
    fit : function, or a dict of them by method
        From a data set to a fitted model. For other quantities or intervals, it may return a frame
        with the columns ``estimate``, ``se``, ``ci_lower`` and ``ci_upper``, or None for a failure.
        A frame with the column ``pvalue``, such as that of ``logrank_test``, gives a test's power.
        Its warnings are silenced. A ``DataError`` counts as a failure, and other errors are raised.
    truth : dict or Series
        The true value of each parameter to report.
    nrep : int
    alpha : float
        One minus the intervals' coverage.
    rng : int or numpy.random.Generator, optional
        The seed. The result does not depend on the number of workers.
    n_jobs : int, optional
        The number of processes, as in joblib. Its ``parallel_config`` chooses another backend.
    progress : bool, optional
        Whether to show a progress bar; by default, if slow, on a terminal or in a notebook.
    checkpoint : path, optional
        A file to which each replicate is added. A later call with the same seed resumes from it,
        and may raise `nrep`. Delete it if you change `generate` or `fit`.
    """
    check_nrep(nrep)
    check_alpha(alpha)
    true_values = pd.Series(dict(truth), dtype=float)
    names = list(true_values.index)
    methods = dict(fit) if isinstance(fit, Mapping) else {"": fit}
    seed = root_seed(rng)
    store = _Checkpoint(checkpoint, identity=[seed, alpha, list(map(str, methods)), names])
    task = partial(_run_replicate, generate, methods, names, alpha)
    remaining = [number for number in range(nrep) if number not in store.done]
    for number, by_method in replicate(task, seed, remaining, n_jobs, progress):
        store.add(number, by_method)

    outcomes = {}
    for number in range(nrep):
        for method, outcome in zip(methods, store.done[number], strict=True):
            outcomes[number, method] = outcome
    reasons = {key: outcome for key, outcome in outcomes.items() if isinstance(outcome, str)}
    failures = pd.Series(reasons, dtype=object)
    if len(failures) == len(outcomes):
        raise ValueError(f"Every fit failed. The first: {failures.iloc[0]}")
    levels = {"replicate": range(nrep), "method": list(methods), "parameter": true_values.index}
    index = pd.MultiIndex.from_product(levels.values(), names=levels)
    replicates = _replicates_frame(list(outcomes.values()), index)
    summaries = {}
    for (method, name), fits in replicates.groupby(["method", "parameter"], sort=False):
        summaries[method, name] = _summarise(fits, true_values[name], alpha)
    table = pd.DataFrame(summaries).T.rename_axis(["method", "parameter"])
    if not isinstance(fit, Mapping):
        table = table.droplevel("method")
        replicates = replicates.droplevel("method")
    return StudyResults(table=table, replicates=replicates, failures=failures)


def _replicates_frame(outcomes: list[Outcome], index: pd.MultiIndex) -> pd.DataFrame:
    """A row for each parameter of each fit. Those of a fit that failed hold NaN."""
    parameters = len(index) // len(outcomes)
    numbers = np.full((len(outcomes), parameters, len(_KEPT)), np.nan)
    for block, outcome in zip(numbers, outcomes, strict=True):
        if not isinstance(outcome, str):
            block[:, : len(outcome[0])] = outcome  # a checkpoint may have no p-values
    frame = pd.DataFrame(numbers.reshape(len(index), -1), index=index, columns=_KEPT)
    converged = [not isinstance(outcome, str) for outcome in outcomes]
    frame["converged"] = np.repeat(converged, parameters)
    return frame


def _run_replicate(
    generate: Callable[[np.random.Generator], Data],
    methods: Mapping[str, FitFunction[Data]],
    names: list[str],
    alpha: float,
    rng: np.random.Generator,
) -> list[Outcome]:
    """Generate one data set, and fit it by each method."""
    data = generate(rng)
    outcomes = []
    for fit in methods.values():
        with NO_WARNINGS:
            try:
                outcomes.append(_outcome_of(fit(data), names, alpha))
            except DataError as error:
                outcomes.append(str(error))
    return outcomes


def _outcome_of(result: StudyFit | pd.DataFrame | None, names: list[str], alpha: float) -> Outcome:
    """The numbers of each named parameter in what ``fit`` returned, or why there are none."""
    if isinstance(result, pd.DataFrame):
        table = _columns_of(result)
    elif result is not None and not hasattr(result, "tidy"):
        raise TypeError(f"fit returned a {type(result).__name__}. {_WHAT_FIT_RETURNS}")
    elif result is None or not result.converged:
        return "The fit did not converge."
    else:
        table = result.tidy(alpha)[_COLUMNS]
    for name in names:
        if name not in table.index:
            hint = suggest(name, table.index) or f" It has {first_few(table.index)}."
            raise ValueError(f"truth has {name}, and the fit does not.{hint}")
    chosen = table.loc[names]
    if len(chosen) != len(names):
        raise ValueError("fit returned several rows for one name in truth. Give each its own.")
    return chosen.reindex(columns=_KEPT).to_numpy(dtype=float).tolist()


def _columns_of(frame: pd.DataFrame) -> pd.DataFrame:
    """The estimates with their errors and intervals, the p-values, or both."""
    columns = _COLUMNS if set(_COLUMNS) <= set(frame.columns) else []
    if "pvalue" in frame:
        columns = [*columns, "pvalue"]
    if not columns:
        raise ValueError(
            f"fit returned a frame with the columns {list(frame.columns)}. {_WHAT_FIT_RETURNS}"
        )
    return frame[columns]


def _summarise(fits: pd.DataFrame, truth: float, alpha: float) -> dict[str, float]:
    """One row of the study's table, from one method's fits of one parameter."""
    fitted = fits[fits.converged]
    regular = np.isfinite(fitted.estimate) & fitted.se.notna()
    estimate, se = fitted.estimate[regular], fitted.se[regular]
    lower, upper = fitted[["ci_lower", "ci_upper"]].dropna().to_numpy().T
    pvalues = fitted.pvalue.dropna()
    covered = pd.Series((lower <= truth) & (truth <= upper))
    rejected = pvalues < alpha if len(pvalues) else pd.Series((lower > 0) | (upper < 0))
    row = {
        "truth": truth,
        "mean": estimate.mean(),
        **_mean_with_error("bias", estimate - truth),
        "empirical_se": estimate.std(),
        "empirical_se_mcse": estimate.std() / np.sqrt(2 * max(len(estimate) - 1, 1)),
        **_mean_with_error("mean_se", se),
        **_mean_with_error("coverage", covered),
        **_mean_with_error("power", rejected),
        **_mean_with_error("converged", fits.converged),
    }
    only_tests = len(pvalues) > 0 and fitted.estimate.isna().all()
    return row | {"boundary": np.nan if only_tests else 1 - regular.mean()}


def _mean_with_error(name: str, values: pd.Series) -> dict[str, float]:
    """The mean over the replicates and its Monte Carlo error, by their columns' names."""
    return {name: values.mean(), f"{name}_mcse": values.astype(float).sem()}


class _Checkpoint:
    """A file of JSON lines: what identifies the study, and then a replicate on each."""

    def __init__(self, path: str | Path | None, identity: list[object]) -> None:
        self._path = None if path is None else Path(path)
        self.done: dict[int, list[Outcome]] = {}
        if self._path is None:
            return
        head = json.dumps(identity) + "\n"
        stored = self._path.read_text() if self._path.exists() else ""
        text = stored or head
        if not text.startswith(head):
            raise ValueError(
                f"{path} is no checkpoint of this study: its seed, alpha, methods or parameters "
                "differ. Give a fixed rng=, or another file."
            )
        whole = text[: text.rindex("\n") + 1]  # an interruption may have cut the last line short
        if whole != text or text == head:
            self._path.write_text(whole)
        self.done = dict(map(json.loads, whole.splitlines()[1:]))

    def add(self, number: int, outcome: list[Outcome]) -> None:
        self.done[number] = outcome
        if self._path is not None:
            with self._path.open("a") as file:
                file.write(json.dumps([number, outcome]) + "\n")
