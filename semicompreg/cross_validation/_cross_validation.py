"""Scoring each subject's prediction from a fit to the others."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from semicompreg._compatibility import Feature
from semicompreg._util._exceptions import (
    CollectedWarning,
    DataError,
    DataWarning,
    collecting,
    quietly,
    warn,
)
from semicompreg._util._replicates import replicate_each
from semicompreg._util._types import Column, Floats, Frame, Ints, Mask, Saved, Seed, Times
from semicompreg.assessment._assess import Predicts, ScoringTask, Target, listed
from semicompreg.assessment._assessment import Assessment
from semicompreg.assessment._censoring import Censoring
from semicompreg.assessment._outcomes import Start
from semicompreg.base._model import AnyModel, check_model_class
from semicompreg.cross_validation._folds import constant_terms, within_reach, without_terms
from semicompreg.data.formula._context import caller_namespace
from semicompreg.data.frames._lazy import mentioned
from semicompreg.data.frames._table import in_pandas
from semicompreg.data.samples._groups import Groups
from semicompreg.data.samples._inputs import texts_of
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._observed import By
from semicompreg.regularization._path import assign_folds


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
    censoring: Censoring = "covariates",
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
        transforms are learnt again in each fold, and its clock is kept.
        A ``bs()`` term stays level beyond the range of
        a fold's fit. A term that is constant in those rows is left out of that fit.
    times, event, start, state, ever, by, censoring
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
    texts = [formula, cluster, *listed(by), *texts_of(options)]
    namespace = caller_namespace(options.pop("eval_env", None))
    frame = in_pandas(data, texts)
    options["eval_env"] = {name: namespace[str(name)] for name in mentioned(namespace, texts)}
    options |= model_class._options_to_predict(event, start)
    model = model_class.from_formula(formula, frame, **options)
    fitter = model._fitter
    sample = fitter.spec.rows
    fitter.check_allows(Feature.CROSS_VALIDATE)
    labels = sample.subject_of_row
    if cluster is not None:
        subjects = Groups(labels, sample.index[np.unique(labels, return_index=True)[1]])
        labels = sample.group_codes(cluster, "cluster")
        subjects.collapse(labels, "cluster", "A fold must hold whole subjects and groups.")
    units = Units.of_rows(sample)._replace(unit=labels, copies=np.ones(len(labels)))
    if cluster is not None or sample.has_groups:
        units = units._replace(clusters=int(labels.max()) + 1).corrected_if_few()
    with quietly():
        seen = model._predictions.observed_stays(units, by)
    target = Target(
        times=times, event=event, start=start, state=state, ever=ever, by=by, censoring=censoring
    )
    task = ScoringTask.of(model._predictions, seen, target)
    fold_of_unit = assign_folds(int(labels.max()) + 1, folds, np.random.default_rng(rng))
    rows = sample.table.in_frame(sample.rows)
    fold_of_subject = fold_of_unit[task.outcomes.units.unit]
    splits = []
    for j in np.unique(fold_of_subject):
        test = np.flatnonzero(fold_of_subject == j)
        train = np.zeros(len(frame), dtype=bool)
        train[rows[fold_of_unit[labels] != j]] = True
        exog = model._predictions.variables_at(task.outcomes.rows[test], task.outcomes.origin[test])
        splits.append(_Fold(train, test, exog, constant_terms(sample, fold_of_unit[labels] != j)))
    build = partial(_build, model_class, formula, frame, options | fitter.settled_options)
    by_fold = replicate_each(partial(_one_fold, build, fit, task), splits, n_jobs, progress)
    risks = np.empty((len(task.grid), len(fold_of_subject)))
    last_message = {}  # one warning of each category stands for all the folds
    for split, (predicted, warnings) in zip(splits, by_fold, strict=True):
        risks[:, split.test] = predicted
        for message, category in warnings:
            last_message[category] = message
    for category, message in last_message.items():
        warn(f"In a fold: {message}", category)
    exog = model._predictions.variables_at(task.outcomes.rows, task.outcomes.origin)
    return task.scored(risks, exog, model.results_class._wording_type(fitter).captions)


class _Fold(NamedTuple):
    #: The rows of the frame to fit.
    train: Mask
    #: The task's subjects who are held out, and their covariates.
    test: Ints
    exog: Frame
    #: The terms that do not vary in the rows to fit.
    constant: list[str]


def _build(
    model_class: type[AnyModel], formula: str, frame: Frame, options: Saved, fold: _Fold
) -> AnyModel:
    if fold.constant:
        warn(
            f"The rows to fit have only one value of {', '.join(fold.constant)}, so that fit gives "
            "it no effect.",
            DataWarning,
        )
    formula = without_terms(formula, fold.constant)
    with quietly():  # the whole data have given these warnings
        return model_class.from_formula(formula, frame, **options | {"subset": fold.train})


def _one_fold(
    build: Callable[[_Fold], AnyModel],
    fit: Callable[[AnyModel], Predicts] | None,
    task: ScoringTask,
    fold: _Fold,
) -> tuple[Floats, list[CollectedWarning]]:
    with collecting() as warnings:
        try:
            model = build(fold)
            fitted = model.fit() if fit is None else fit(model)
            exog = within_reach(fold.exog, model._fitter.spec.rows)
            return task.risks(fitted, exog, fold.test), warnings
        except DataError as error:
            raise DataError(
                f"The rows outside one fold cannot be fitted, or cannot predict for it. {error} "
                "Merge rare levels, or raise folds=."
            ) from None
