"""From the inputs of an illness-death model to its fitter, with notes on what they hold."""

from dataclasses import replace
from functools import partial
from typing import Any

from semicompreg._states import H3
from semicompreg._util._machine import blockwise
from semicompreg._util._notes import Count, Note
from semicompreg._util._types import Column, FrailtyAt, FrailtyName, Saved
from semicompreg.continuous._action import FrailtyAction
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.continuous._placement import read_forms
from semicompreg.continuous.partitioned._building import place_on_partitions
from semicompreg.continuous.partitioned._interfaces import Prepared
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.partitions._reading import DaskSource
from semicompreg.data.responses._histories import IMPUTED, Histories
from semicompreg.data.responses._surv3 import Surv3, Surv3Interval
from semicompreg.data.samples._inputs import Formula, Inputs, Partitioned, read_inputs
from semicompreg.data.samples._population import with_life_table
from semicompreg.data.samples._sample import Sample
from semicompreg.data.samples._varying import LongTable, prepare_varying
from semicompreg.hazards._base import Baselines
from semicompreg.hazards._cox import Cox
from semicompreg.models.illness_death._structure import IllnessDeathStructure
from semicompreg.models.illness_death._transitions import ROUTES

#: For each ``interval_method``, what the summary says of an onset in an interval.
_TREATMENTS = {
    "exact": "The likelihood integrates over it.",
    "weighted": "The weights of Kim et al. are used, so the log-likelihood cannot be "
    "compared with those of other methods.",
    "right": "It was imputed at the end of the interval, which biases the fit.",
    "midpoint": "It was imputed at the midpoint, which can bias the fit.",
}


def default_frailty_at(frailty: FrailtyName | None, groups: Column | None) -> FrailtyAt:
    """Survival to entry selects a subject's own frailty, but not that of their centre."""
    return "entry" if frailty and groups is not None else "origin"


def prepare_fitter(
    inputs: Inputs,
    structure: IllnessDeathStructure,
    action: FrailtyAction,
    baseline: Baselines,
    **options: Any,
) -> HazardFitter:
    if any(isinstance(form, Cox) for form in read_forms(structure, baseline).values()):
        structure = replace(structure, censors_unknown=True)
    prepared = prepare_rows(inputs, structure, **options)
    fitter = HazardFitter.place(
        prepared.sample, prepared.source, prepared.structure, action, baseline
    )
    fitter.note_roles(prepared.arguments)
    return fitter


def prepare_partitioned(
    partitioned: Partitioned,
    structure: IllnessDeathStructure,
    baseline: Baselines,
    engine: str,
    **options: Any,
) -> HazardFitter:
    if options["long"].id is not None:
        raise ValueError("With a Dask frame, leave out id=, which only time_varying= needs.")
    columns = {name: options[name] for name in ("groups", "weights", "freq_weights")}
    source = DaskSource(partitioned, columns, options["groups"])
    prepare = partial(_prepare_partition, structure, engine, options)
    fitter, arguments = place_on_partitions(
        HazardFitter,
        source,
        frames=source.frames(),
        prepare=prepare,
        engine=engine,
        baseline=baseline,
    )
    fitter.note_roles(arguments)
    return fitter


def _prepare_partition(
    structure: IllnessDeathStructure, engine: str, options: Saved, formula: Formula
) -> Prepared:
    inputs = read_inputs(
        formula, exog=None, kinds=(Surv3, Surv3Interval), naming=list(ROUTES), engine=engine
    )
    return prepare_rows(inputs, structure, **options)


@blockwise()
def prepare_rows(inputs: Inputs, structure: IllnessDeathStructure, **options: Any) -> Prepared:
    """The sample, and the structure with what the rows tell of it.

    ``options`` are those that choose and weight the rows.
    """
    method = structure.interval_method
    recorded = inputs.response._histories
    # Whether the time of an onset before entry has any bearing on h3.
    onset_matters = not structure.markov or "onset" in inputs.covariates[H3].specials
    expected = options.pop("expected", None)
    sample = prepare_varying(
        inputs,
        options.pop("long", LongTable()),
        impute=IMPUTED.get(method),
        ends_are_onsets=method == "weighted" and not structure.markov,
        from_origin=structure.from_origin,
        remembers=onset_matters,
        as_modelled=structure.as_modelled,
        **options,
    )
    sample = with_life_table(sample, expected, structure.graph)
    people = sample.people
    seen = people.histories
    if structure.frailty and structure.frailty_at == "entry" and onset_matters:
        refuse_rows(
            seen.prevalent & seen.vague,
            people.index,
            "The onset of an illness before entry is not known",
            "How long they have been ill then depends on their frailty before entry, which "
            "frailty_at='entry' does not define. Use frailty_at='origin' or clock='markov' "
            "without onset(), or leave these rows out.",
        )
    sample.notes.extend(_notes_on_unseen_onsets(people, recorded, structure))
    structure = replace(
        structure,
        late_entries=int(people.counts @ (seen.entry > 0)),
        last_time=float(seen.exit.max()),
        rounded=inputs.table.rounded,
        interval_response=isinstance(inputs.response, Surv3Interval),
    )
    return Prepared(
        sample=sample, structure=structure, source=inputs.source, arguments=inputs.response._names
    )


def _notes_on_unseen_onsets(
    people: Sample, recorded: Histories, structure: IllnessDeathStructure
) -> list[Note]:
    """``recorded`` has the histories of all the rows, before any onset was imputed."""
    seen = people.histories
    notes = []
    in_interval = people.counts @ (recorded.ill & recorded.vague)[people.rows]
    if in_interval:
        notes.append(
            Note(
                "The onset is known only to an interval for ",
                Count(float(in_interval)),
                f" subjects. {_TREATMENTS[structure.interval_method]}",
            )
        )
    possibly_ill = people.counts @ (~seen.ill & seen.vague)
    if possibly_ill and structure.censors_unknown:
        deaths = people.counts @ (~seen.ill & seen.vague & seen.dead)
        notes.append(
            Note(
                "Follow-up for the illness ends early for ",
                Count(float(possibly_ill)),
                " subjects, who are censored then. Their ",
                Count(float(deaths)),
                " later deaths are not counted, since they may have followed an unseen illness. "
                "baseline='smooth' uses those deaths too.",
            )
        )
    elif possibly_ill:
        notes.append(
            Note(
                Count(float(possibly_ill)),
                " subjects may have fallen ill unseen after last being found well, which the "
                "likelihood allows for. The counts of events take them as never ill.",
            )
        )
    return notes
