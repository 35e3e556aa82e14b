"""Illness and death as two binary events in each interval of a partition."""

from collections.abc import Sequence
from typing import Never, Self, cast

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import read_flag
from semicompreg._util._types import Column, EngineName, Floats, Frame, Missing, Saved, Subset
from semicompreg.base._model import Model
from semicompreg.base._storage import saved_as
from semicompreg.data.frames._rows import band_labels
from semicompreg.data.frames._table import Table
from semicompreg.data.frames._time_unit import in_time_unit
from semicompreg.data.responses._surv3 import Surv3
from semicompreg.data.samples._inputs import Environment, Formula, read_inputs, with_formula
from semicompreg.data.samples._measurements import Side
from semicompreg.data.samples._varying import LongTable
from semicompreg.models.longitudinal._fitter import DiscreteFitter, DiscreteOptions
from semicompreg.models.longitudinal._options import (
    Links,
    Partition,
    PenaltyOption,
    Rules,
    Trends,
    for_each,
    read_grid,
    read_links,
    read_penalties,
    read_rules,
)
from semicompreg.models.longitudinal._partition import CELLS, read_partition
from semicompreg.models.longitudinal._predictions import DiscretePredictions
from semicompreg.models.longitudinal._results import LongitudinalBivariateResults
from semicompreg.models.longitudinal._sample import prepare_intervals
from semicompreg.models.longitudinal._simulator import DiscreteSimulator
from semicompreg.models.longitudinal.likelihood._submodel import ROUTES
from semicompreg.models.longitudinal.likelihood._trends import make_trend


@saved_as("LongitudinalBivariate")
class LongitudinalBivariate(Model[LongitudinalBivariateResults, Never]):
    """Illness, death and their dependence, interval by interval.

    Parameters
    ----------
    endog : Surv3
    exog : array_like, DataFrame or dict, optional
        The covariates, or a dict with those of "p1" (illness), "p2" (death) and "local". In a
        formula the parts come in that order, and that of death may use ``ill``.
    partition : array_like
        The increasing ends of the intervals. Follow-up outside them is not used.
    baseline : "unstructured", "constant", "smooth", PSpline, or one for each part
        An option for each part is a list in their order, or a dict by their names.
        "smooth" is a PSpline whose penalty, unless above 0, maximises the marginal likelihood.
    penalty : float, one for each part, or "aic"
        The weight of the squared differences of a baseline's parameters, which are of the second
        order for an unstructured one.
    penalty_grid : list of float, optional
        The values that "aic" chooses from; by default the half powers of ten from 0.01 to 1e6.
    rule : {"weighted", "nearest", "conservative", "anticonservative"}, or a dict
        What to do with an interval that was seen in part. "weighted" uses only whole intervals, and
        weights them for the censoring inside each, by state and covariates. The others are the
        paper's: it counts if mostly seen, never, or always. A dict has "entry" and "censoring".
    link : {"logit", "cloglog", "probit", "log"}, or one each for "p1" and "p2"
    local_dependence : bool
        False holds the odds ratio at 1. The formula's third part is then not used.
    id : str or array_like, optional
        The subjects' labels.
    time_varying : data frame, optional
        Covariates by `id` and `time`. An interval uses the last values known at its start.
    time : str
        The column of `time_varying` with the time from which a row is known.
    ill_name : str
        What the formula calls the illness status, if the data have a column named ``ill``.
    weights, freq_weights, missing, engine
        As in ``IllnessDeath``.
    tie_shift : float, optional
        How far after entry an event at entry lies; by default just after. 0 refuses such rows.

    Notes
    -----
    For someone alive at the start of interval k, with link g,

        g(p1) = a1[k] + x' b1           ill by its end, if healthy at its start
        g(p2) = a2[k] + (x, ill)' b2    dead by its end: global dependence
        log(odds) = a3[k] + x' b3       the odds ratio of the two events: local dependence

    ``loglike`` and its derivatives leave the penalty out.

    References
    ----------
    Nevo et al. (2022), on modelling semi-competing risks as a longitudinal bivariate process.
    """

    results_class = LongitudinalBivariateResults
    partition: tuple[float, ...]
    rule: tuple[str, str]
    ill_name: str
    _fitter: DiscreteFitter
    _predictions_type = DiscretePredictions
    _simulator_type = DiscreteSimulator
    #: The constructor's arguments, for refits. They are not saved.
    _arguments: Saved | None = None

    def __init__(
        self,
        endog: Surv3 | Formula,
        exog: Frame = None,
        *,
        partition: Partition,
        baseline: Trends = "unstructured",
        penalty: PenaltyOption = 0.0,
        penalty_grid: Sequence[float] | Floats | None = None,
        rule: Rules = "weighted",
        link: Links = "logit",
        local_dependence: bool = True,
        id: Column | None = None,
        time_varying: Frame = None,
        time: str = "time",
        ill_name: str = "ill",
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> None:
        self._arguments = {k: v for k, v in locals().items() if k not in ("self", "__class__")}
        edges = read_partition(partition)
        rules = read_rules(rule)
        if not (isinstance(ill_name, str) and ill_name.isidentifier()):
            raise ValueError(f"ill_name must be a plain name; got {ill_name!r}.")
        if time_varying is not None and not isinstance(endog, Formula):
            raise TypeError("time_varying needs from_formula, to say where its columns enter.")
        links = read_links(link)
        forms = for_each("baseline", baseline, "unstructured")
        trends = [make_trend(form or "", edges) for form in forms]
        given = None
        if not (isinstance(penalty, str) and penalty == "aic"):
            given = read_penalties(for_each("penalty", penalty, 0.0))
            given[(given == 0) & [form == "smooth" for form in forms]] = np.nan
        elif weights is not None:
            raise ValueError("With sampling weights the AIC is not valid. Give the penalty.")
        grid = read_grid(penalty_grid, given is None)
        inputs = read_inputs(endog, exog, (Surv3,), list(ROUTES), engine, reader=Side)
        # Time differences were read as days, so they are refused unless the response is in days.
        in_time_unit(partition, "partition", inputs.response._time_unit)
        sides = cast(list[Side], inputs.covariates)
        if not read_flag("local_dependence", local_dependence):
            sides[2] = Side("1", Table.without_columns(inputs.table.index), engine, {})
            trends[2] = make_trend(None, edges)
        sample = prepare_intervals(
            inputs,
            LongTable(id, time_varying, time),
            edges=edges,
            rules=rules,
            ill_name=ill_name,
            tie_shift=tie_shift,
            weights=weights,
            freq_weights=freq_weights,
            missing=missing,
        )
        plan = DiscreteOptions(
            partition=tuple(edges.tolist()),
            rule=rules,
            ill_name=ill_name,
            penalties=given,
            grid=grid,
        )
        fitter = DiscreteFitter.place(sample, inputs.source, plan, trends, links)
        fitter.note_roles(inputs.response._names)
        super().__init__(fitter)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: Subset | None = None,
        *,
        eval_env: Environment = None,
        partition: Partition,
        baseline: Trends = "unstructured",
        penalty: PenaltyOption = 0.0,
        penalty_grid: Sequence[float] | Floats | None = None,
        rule: Rules = "weighted",
        link: Links = "logit",
        local_dependence: bool = True,
        id: Column | None = None,
        time_varying: Frame = None,
        time: str = "time",
        ill_name: str = "ill",
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> Self:
        return cls(**with_formula(locals()))

    @classmethod
    def _load(cls, state: Saved) -> DiscreteFitter:
        return DiscreteFitter.load(state)

    def person_interval_frame(self) -> pd.DataFrame:
        """A row for each interval that counts of each subject, under the subject's index label.

        ``ill`` is the status at the interval's start, and ``illness`` and ``death`` are the events
        within it; the first two are NaN where they are not known. The formula's variables and any
        ``id`` follow, and then any ``censoring_weight``.
        """
        fitter = self._fitter
        return fitter.sample.frame(fitter.edges, fitter.unseen > 0, self.ill_name)

    def interval_tables(self) -> pd.DataFrame:
        """Each interval's 2x2 table of the healthy as a row, and then the fates of the ill.

        Anyone whose illness status is not known counts as healthy here. No count is weighted.
        """
        index = pd.Index(band_labels(self.partition), name="interval")
        return pd.DataFrame(self._fitter.cells.astype(int), index, CELLS)
