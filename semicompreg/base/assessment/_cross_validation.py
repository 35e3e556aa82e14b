"""Scoring each subject's prediction from a fit to the others."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from semicompreg._exceptions import DataError, Said, collecting, quietly, warn
from semicompreg._replicates import replicate_each
from semicompreg._types import Column, Floats, Frame, Ints, Mask, Saved, Seed, Times
from semicompreg.base._model import AnyModel, check_model_class
from semicompreg.base.assessment._assess import Predicts, Target, Task
from semicompreg.base.assessment._assessment import Assessment
from semicompreg.base.assessment._outcomes import Start
from semicompreg.base.selection._path import assign_folds
from semicompreg.data.formula._context import caller_namespace
from semicompreg.data.frames._lazy import mentioned
from semicompreg.data.frames._table import in_pandas
from semicompreg.data.samples._groups import Groups
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._observed import By


def cross_validate(
    model_class: type[AnyModel],
    formula: str,
    data: Frame,
    *,
    times: Times,
    event: Hashable = None,
    start: Start = 0,
    state: Hashable = None,
    ever: bool = False,
    by: By = None,
    folds: int = 5,
    cluster: Column | None = None,
    fit: Callable[[Any], Predicts] | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Assessment:
    """Score a way of building a model, with each subject predicted from a fit to the other folds.

    Parameters
    ----------
    model_class, formula, data, **options
        The model is ``model_class.from_formula(formula, data, **options)``. Its knots and
        transforms are learnt again in each fold.
    times, event, start, state, ever, by
        As in a fit's ``assess``.
    folds : int
    cluster : str or array_like, optional
        Labels, such as of hospitals, whose subjects stay in one fold and are resampled together.
        So do a subject's rows, and a group that shares a frailty.
    fit : function, optional
        From a model to its fit; by default ``model.fit()``. Put every choice that looks at the
        outcomes here, as in ``lambda model: model.fit_regularized()``.
    rng : int or numpy.random.Generator, optional
        The seed of the folds. Give two models the same one to take their ``difference``.
    n_jobs, progress
        As in ``bootstrap``.

    Returns
    -------
    Assessment
        Of all the held-out predictions together.
    """
    check_model_class(model_class)
    texts = [formula, cluster, *([by] if isinstance(by, str) else by or []), *options.values()]
    namespace, frame = caller_namespace(options.pop("eval_env", None)), in_pandas(data, texts)
    options["eval_env"] = {name: namespace[str(name)] for name in mentioned(namespace, texts)}
    model = model_class.from_formula(formula, frame, **options)
    method, sample = model._method, model._method.setup.rows
    if sample.freq_weights is not None:
        raise ValueError("cross_validate does not go with freq_weights=. Repeat the rows.")
    labels = sample.subject_of_row
    if cluster is not None:
        subjects = Groups(labels, sample.index[np.unique(labels, return_index=True)[1]])
        labels = sample.group_codes(cluster, "cluster")
        subjects.collapse(labels, "cluster", "A fold must hold whole subjects and groups.")
    units = Units.of_rows(sample)._replace(unit=labels, copies=np.ones(len(labels)))
    with quietly():
        seen = method.observed_stays(units, by)
    task = Task.of(method, sample, seen, Target(times, event, start, state, ever, by))
    fold = assign_folds(int(labels.max()) + 1, folds, np.random.default_rng(rng))
    rows = sample.table.in_frame(sample.rows)
    held, items = fold[task.outcomes.units.unit], []
    for j in np.unique(held):
        train, test = np.zeros(len(frame), dtype=bool), np.flatnonzero(held == j)
        train[rows[fold[labels] != j]] = True
        exog = method.variables_at(task.outcomes.rows[test], task.outcomes.origin[test])
        items.append((train, test, exog))
    build = partial(_build, model_class, formula, frame, options)
    found = replicate_each(partial(_one_fold, build, fit, task), items, n_jobs, progress)
    risks = np.empty((len(task.grid), len(held)))
    for (_, test, _), (own, _) in zip(items, found, strict=True):
        risks[:, test] = own
    for category, message in {own: text for _, said in found for text, own in said}.items():
        warn(f"In a fold: {message}", category)
    return task.scored(risks, model.results_class._wording_type(method).captions)


def _build(
    model_class: type[AnyModel], formula: str, frame: Frame, options: Saved, train: Mask
) -> AnyModel:
    with quietly():  # the whole data have given these warnings
        return model_class.from_formula(formula, frame, **options | {"subset": train})


def _one_fold(
    build: Callable[[Mask], AnyModel],
    fit: Callable[[AnyModel], Predicts] | None,
    task: Task,
    item: tuple[Mask, Ints, Frame],
) -> tuple[Floats, list[Said]]:
    train, test, exog = item
    with collecting() as said:
        model = build(train)
        fitted = model.fit() if fit is None else fit(model)
        try:
            return task.risks(fitted, exog, test), said
        except DataError as error:
            raise DataError(
                f"A fit to some folds cannot predict for the rest. {error} Merge rare levels, and "
                "give bs() its lower_bound and upper_bound."
            ) from None
