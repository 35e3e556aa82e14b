"""The subjects whose treatments are compared, with their arms, covariates and exits."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._states import StateGraph
from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Frame, Ints, Mask, Saved
from semicompreg.assessment._censoring import as_numbers
from semicompreg.data.formula._context import caller_namespace
from semicompreg.data.formula._covariates import Part
from semicompreg.data.frames._lazy import is_dask
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.frames._table import Table
from semicompreg.data.frames._text import Names
from semicompreg.data.responses._endings import until_unknown
from semicompreg.data.responses._surv import Surv
from semicompreg.data.responses._surv3 import Surv3, Surv3Interval
from semicompreg.data.samples._inputs import Formula, read_inputs
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._units import Units
from semicompreg.nonparametric._reading import observed_in, sample_of
from semicompreg.nonparametric._unseen import while_known
from semicompreg.treatment._exits import Exits
from semicompreg.treatment._formulas import Sides, WorkingFormulas


@dataclass(frozen=True)
class TreatedCohort:
    sample: Sample
    graph: StateGraph
    units: Units
    sides: Sides
    #: The treatment's column, and its two values: the reference, and then the treated.
    treatment: str
    arms: tuple[Hashable, Hashable]
    is_treated: Mask

    @cached_property
    def weights(self) -> Floats:
        """The weights, scaled to sum to the number of subjects."""
        return self.units.weights * (self.units.counts.sum() / self.units.weights.sum())

    @property
    def arm(self) -> Ints:
        return self.is_treated.astype(np.intp)

    @cached_property
    def first_events(self) -> Exits:
        """The exits from the state that everyone starts in. Their causes are in its order."""
        seen = self.sample.histories
        if not self.graph.is_illness_and_death:
            targets = [target for _, target in self.graph.pairs]
            cause = pd.Index(targets).get_indexer(seen.target)
            return Exits.of(seen.exit, cause, len(targets))
        arms = pd.DataFrame({self.treatment: self.is_treated})
        while_known(observed_in(self.sample, self.graph, self.units, arms))  # for its refusals
        seen = until_unknown(seen)
        return Exits.of(seen.onset, np.select([seen.ill, seen.dead], [0, 1], -1), 2)

    @cached_property
    def deaths(self) -> Exits:
        """With an illness and a death: the exits from life."""
        seen = self.sample.histories
        return Exits.of(seen.exit, np.where(seen.dead, 0, -1), 1)

    def outcome_design(self, arm: int) -> Floats:
        """The design of the outcome's model, had everyone been in this arm."""
        design, frame, _ = self.sides.outcome
        example = np.full(len(frame), np.argmax(self.arm == arm))
        return design.apply(frame.assign(**{self.treatment: frame[self.treatment].array[example]}))

    @cached_property
    def variables(self) -> list[Floats]:
        """As numbers, the variables of all the models on which censoring may depend."""
        columns = {
            name: column.array
            for part in self.sides
            if part is not None
            for name, column in part.frame.items()
            if name != self.treatment
        }
        return as_numbers(pd.DataFrame(columns), list(map(str, columns)), self.units.counts)


def split_strata(part: Part, matrix: Floats | None = None) -> tuple[Floats, Ints]:
    """A design's covariates, and each row's stratum. By default the rows are the part's own."""
    matrix = part.matrix if matrix is None else matrix
    if not part.design.strata:
        return matrix, np.zeros(len(matrix), dtype=np.intp)
    return matrix[:, :-1], matrix[:, -1].astype(np.intp)


def read_cohort(formula: str, data: Frame, treatment: str, options: Saved) -> TreatedCohort:
    """``options`` has the keywords of ``treatment_effect``."""
    check_together(in_use({Feature.TREATMENT_EFFECT: True, Feature.DASK: is_dask(data)}))
    if not isinstance(treatment, str):
        raise TypeError("treatment must be the name of the column that has each subject's arm.")
    table = Table(data, options["subset"], [formula, treatment, *options.values()])
    reader = partial(
        WorkingFormulas,
        treatment=treatment,
        treatment_model=options["treatment_model"],
        censoring_model=options["censoring_model"],
    )
    endog = Formula(formula, table, caller_namespace(None))
    kinds = Surv3, Surv, Surv3Interval
    inputs = read_inputs(endog, None, kinds, ["outcome"], options["engine"], reader=reader)
    at_visits = isinstance(inputs.response, Surv3Interval)
    check_together(in_use({Feature.TREATMENT_EFFECT: True, Feature.ONSET_INTERVALS: at_visits}))
    # There is no summary to count the losses in, so any loss warns.
    sample, graph = sample_of(inputs, options | {"tolerated": 0.0})
    refuse_rows(
        sample.histories.entry > 0,
        sample.index,
        "treatment_effect does not go with late entry, which there is",
        "Those who lived to enter may differ by their treatment. Count time from the start of the "
        "treatment, or use compare_scenarios() of a model of the hazards.",
    )
    clusters = None
    if options["cluster"] is not None:
        clusters = sample.group_codes(options["cluster"], "cluster")
    (formulas,) = inputs.covariates
    assert isinstance(formulas, WorkingFormulas)
    _refuse_outcomes(formulas.sides, inputs.response._names)
    arms, is_treated = _read_arms(formulas.sides.outcome, formulas.treatment, options["reference"])
    if clusters is not None:
        _refuse_lone_cluster(clusters, is_treated, formulas.treatment)
    return TreatedCohort(
        sample=sample,
        graph=graph,
        units=Units.of_rows(sample, clusters).corrected_if_few(),
        sides=formulas.sides,
        treatment=formulas.treatment,
        arms=arms,
        is_treated=is_treated,
    )


def _refuse_outcomes(sides: Sides, outcomes: Sequence[str]) -> None:
    for part in sides:
        if part is not None and (used := part.design.variables.keys() & set(outcomes)):
            raise DataError(
                f"{min(used)} is part of the outcome, and the treatment and the confounders must "
                "be known at time 0. Leave it out of them."
            )


def _read_arms(
    part: Part, treatment: str, reference: Hashable
) -> tuple[tuple[Hashable, Hashable], Mask]:
    """By default the reference is the first arm, or the one that the formula's coding names."""
    design, frame, matrix = part
    codes, values = pd.factorize(frame[treatment], sort=True)
    labels = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values.tolist()]
    base = 0
    for term, variables in design.term_variables().items():
        if variables == {treatment} and term in design.codings:
            is_omitted = ~matrix[:, design.terms[term]].any(axis=1)
            if is_omitted.any():
                base = int(codes[is_omitted.argmax()])
    if reference is not None:
        if len(found := Names(labels).positions(reference)) != 1:
            raise ValueError(f"reference must be one of {labels}; got {reference!r}.")
        base = found[0]
    return (labels[base], labels[1 - base]), codes != base


def _refuse_lone_cluster(clusters: Ints, is_treated: Mask, treatment: str) -> None:
    if min(np.ptp(clusters[is_treated]), np.ptp(clusters[~is_treated])) == 0:
        raise DataError(
            f"An arm of {treatment} lies in one cluster, so the effect of the treatment cannot be "
            "told from that of the cluster. Each arm needs several."
        )
