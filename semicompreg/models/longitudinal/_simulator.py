"""New outcomes in discrete time, for a model's own subjects."""

import numpy as np

from semicompreg._util._ranges import ranges
from semicompreg._util._types import Floats
from semicompreg.fitter._simulator import Simulator
from semicompreg.hazards._knots import NOISE
from semicompreg.models.longitudinal._censoring import (
    seen_shares,
)
from semicompreg.models.longitudinal._fitter import DiscreteFitter
from semicompreg.models.longitudinal._partition import PersonIntervals, position
from semicompreg.models.longitudinal._simulation import draw_intervals, within
from semicompreg.simulation._observation import observe, potential_ends, response_frame
from semicompreg.simulation._replicas import (
    Replica,
    as_replica,
    refuse_to_redraw_unseen,
    repeated,
    variables,
)


class DiscreteSimulator(Simulator[DiscreteFitter]):
    def replica(self, params: Floats, rng: np.random.Generator) -> Replica:
        """New outcomes, in which a time-varying covariate's last value is carried forward."""
        sample, edges = self.fitter.sample, self.fitter.edges
        known = sample.intervals
        rows = repeated(sample.counts)
        seen = sample.histories.take(rows)
        # Each subject's first and last row among the person-intervals.
        opens = known.opens
        opening = opens[rows]
        closing = np.append(opens[1:], len(known.subject))[rows] - 1
        first, ill = known.interval[opening], known.ill[opening]
        last, dead = known.interval[closing] + 1, known.death[closing]
        if self.fitter.plan.rule[1] == "weighted" and seen_shares(sample, edges)[2].any():
            end = potential_ends(edges[first], np.minimum(seen.exit, edges[last]), dead, rng)
            stop = np.maximum(np.ceil(position(edges, end, NOISE)).astype(int), first + 1)
        else:
            stop = potential_ends(first, last, dead, rng).astype(int)
            end = edges[stop]
        subject, interval = ranges(first, stop)
        record = known.record[np.minimum((opening - first)[subject] + interval, closing[subject])]

        linear = self.fitter.linear
        working = self.fitter.working(params)
        values = [predictor.value(working, interval, record) for predictor in linear]
        # The design of death has each record twice: healthy, and then ill.
        values.append(linear[1].value(working, interval, record + len(linear[0].covariates)))
        links = [part.link_name for part in self.fitter.spec.transitions[:2]]
        onset, death = draw_intervals(subject, interval, values, links, ill, rng)
        times = within(edges, seen.entry, onset, death, rng)
        new = observe(seen.entry, end, np.where(ill, seen.onset, times[0]), times[1])
        onset, death = np.where(new.ill, onset, np.inf), np.where(new.dead, death, np.inf)
        alive = interval <= death[subject]
        intervals = PersonIntervals(
            subject=subject,
            interval=interval,
            record=record,
            ill=onset[subject] < interval,
            illness=onset[subject] == interval,
            death=death[subject] == interval,
            weight=np.ones(len(subject)),
        )
        intervals = intervals.take(alive)
        ids = None if sample.ids is None else sample.ids[rows]
        drawn = sample.take(rows, new, parts=sample.parts, intervals=intervals, ids=ids)
        changing = self.fitter.plan.ill_name, *sample.varying
        columns = variables(sample, drawn.first_records)
        columns = {name: column for name, column in columns.items() if name not in changing}
        if ids is not None:
            columns["id"] = ids.array
        return as_replica(
            drawn, self.fitter.spec.source.response, response_frame(new, False), columns
        )

    def check_parametric(self) -> None:
        refuse_to_redraw_unseen(self.fitter.unseen > 0)
