"""Cohorts in discrete time from given parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._machine import blockwise
from semicompreg._util._types import Draw, Floats, Seed
from semicompreg.models.longitudinal._options import Links, Partition, Trends, for_each, read_links
from semicompreg.models.longitudinal._partition import read_partition
from semicompreg.models.longitudinal._simulation import draw_intervals, within
from semicompreg.models.longitudinal.likelihood._submodel import ROUTES
from semicompreg.models.longitudinal.likelihood._trends import make_trend
from semicompreg.simulation._observation import observe, response_frame
from semicompreg.simulation._trial import EventCount
from semicompreg.simulation._truth import (
    Changing,
    Cohort,
    PeopleSource,
    Truth,
    beside,
    changing_covariates,
    recorded,
)


@blockwise()
def simulate_longitudinal(
    n: int,
    params: Mapping[str, float],
    covariates: PeopleSource = None,
    *,
    partition: Partition,
    baseline: Trends = "unstructured",
    link: Links = "logit",
    entry: Draw = 0.0,
    end: Draw | None = None,
    follow_up: Draw | None = None,
    accrual: Draw | None = None,
    analysis_time: float | None = None,
    analysis_events: EventCount = None,
    prevalent: bool = False,
    time_varying: Changing = None,
    rng: Seed = None,
) -> Any:
    """A cohort for ``LongitudinalBivariate``, with the arguments of ``simulate_illness_death``.

    Everyone is healthy when the partition begins, and events are uniform within their intervals.
    ``time_varying`` is a function of (rng, size) that gives a dict of arrays with a column for each
    interval. With it, the result is the pair of the cohort and its long frame.
    """
    edges = read_partition(partition)
    links = read_links(link)
    truth = Truth(params)
    if end is None:
        end = edges[-1]
    cohort = Cohort(
        n,
        covariates,
        entry=entry,
        end=end,
        follow_up=follow_up,
        rng=rng,
        accrual=accrual,
        analysis_time=analysis_time,
        analysis_events=analysis_events,
    )
    count = len(edges) - 1
    cohort.check_rows(count)
    trends = [make_trend(form, edges) for form in for_each("baseline", baseline, "unstructured")]
    baselines = {
        name: trend.basis @ truth.take(f"{name}.", trend.names)
        for name, trend in zip(ROUTES, trends, strict=True)
    }

    def batch(people: pd.DataFrame, start: Floats, stop: Floats) -> list[pd.DataFrame]:
        size = len(stop)
        rng = cohort.rng
        subject, interval = np.divmod(np.arange(size * count), count)
        changing = changing_covariates(time_varying, size, count, rng)
        varying = {name: values.ravel() for name, values in changing.items()}
        # This only refuses a covariate whose name is already in use.
        beside(pd.DataFrame(columns=["ill", "time", *varying], index=people.index), people)
        columns = {name: column.to_numpy()[subject] for name, column in people.items()} | varying

        def predictor(name: str, **status: Any) -> Floats:
            linear = truth.linear(f"{name}.", columns | status, len(subject))
            return baselines[name][interval] + linear

        predictors = [
            predictor("p1"),
            predictor("p2", ill=0),
            predictor("local"),
            predictor("p2", ill=1),
        ]
        truth.check_used()
        onset, death = draw_intervals(
            subject, interval, predictors, links, ill=np.zeros(size, dtype=bool), rng=rng
        )
        onset, death = within(edges, entry=np.zeros(size), onset=onset, death=death, rng=rng)
        seen = observe(entry=start, end=np.minimum(stop, edges[-1]), onset=onset, death=death)
        long = pd.DataFrame({"id": subject, "time": edges[interval], **varying})
        return [recorded(seen, prevalent, response_frame(seen, interval=False), people), long]

    data, long = cohort.gather(batch)
    return data if time_varying is None else (data, long)
