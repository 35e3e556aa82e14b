"""From the inputs of a model of visits to its sample and its structure."""

import numpy as np

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._util._exceptions import DataError
from semicompreg._util._types import FrailtyAt, FrailtyName, Ints, Saved
from semicompreg.data.frames._rows import refuse_rows
from semicompreg.data.rounding._allowance import check_rounding
from semicompreg.data.samples._inputs import Inputs
from semicompreg.data.samples._visit_graph import VisitGraph
from semicompreg.data.samples._visit_sample import VisitSample, prepare_visits
from semicompreg.models.multistate._structure import name_routes
from semicompreg.models.multistate.visits._structure import VisitStructure


def prepare_panel(
    inputs: Inputs,
    graph: VisitGraph,
    codes: Ints,
    frailty: FrailtyName | None,
    frailty_at: FrailtyAt,
    resets: list[bool],
    rows: Saved,
) -> tuple[VisitSample, VisitStructure]:
    """The sample and structure. ``rows`` has the options that choose, join and weight the rows."""
    rows = dict(rows)
    rounding = rows.pop("rounding")
    check_rounding(rounding, None)
    features = {
        Feature.PANEL: True,
        Feature.SEMI_MARKOV: any(resets),
        Feature.ONSET: any("onset" in side.specials for side in inputs.covariates),
        Feature.ENTERED: rows.pop("entered") is not None,
        Feature.ROUNDING: rounding not in ("auto", "exact"),
        Feature.TIE_SHIFT: rows.pop("tie_shift") is not None,
    }
    check_together(in_use(features), called={Feature.ROUNDING: f"rounding={rounding!r}"})
    if rows["id"] is None:
        raise ValueError("Panel needs id=, to say whose each visit is.")
    response = inputs.response._relabelled(inputs.table.index)
    sample = prepare_visits(
        response, codes, inputs.covariates, inputs.table, graph, has_frailty=bool(frailty), **rows
    )
    seen = sample.histories
    if (seen.source == seen.target).all():
        raise DataError("No subject's state changes, so there is nothing to fit.")
    late = np.isin(range(len(sample.rows)), sample.first_rows) & (seen.entry > 0)
    structure = VisitStructure(
        frailty=frailty,
        frailty_at=frailty_at,
        late_entries=int(sample.counts @ late),
        last_time=float(seen.exit.max()),
        states=graph.states,
        pairs=graph.pairs,
        routes=name_routes(graph.states, graph.pairs),
        resets=resets,
        size=len(sample.rows),
        exact=graph.exact,
        sets=graph.sets,
    )
    refuse_rows(
        structure.from_origin & late & np.isin(seen.source, [b for _, b in graph.pairs]),
        sample.index,
        "Late entry is in a state that is reached from others",
        "The way there is unknown, so the frailty cannot be traced from the origin. Use "
        "frailty_at='entry'.",
    )
    return sample, structure
