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
    prevalent: bool = False,
    time_varying: Changing = None,
    rng: Seed = None,
) -> Any:
    """A cohort for ``LongitudinalBivariate``, with the arguments of ``simulate_illness_death``.

    Everyone is healthy when the partition begins, and events are uniform within their intervals.
    ``time_varying`` is a function of (rng, size) that gives a dict of arrays with a column for each
    interval. With it, the result is the pair of the cohort and its long frame.
    """
    edges, links, truth = read_partition(partition), read_links(link), Truth(params)
    cohort = Cohort(n, covariates, entry, edges[-1] if end is None else end, follow_up, rng)
    cohort.check_rows(len(edges) - 1)
    trends = [make_trend(form, edges) for form in for_each("baseline", baseline, "unstructured")]
    parts = zip(ROUTES, trends, strict=True)
    levels = {name: t.basis @ truth.take(f"{name}.", t.names) for name, t in parts}

    def batch(people: pd.DataFrame, start: Floats, stop: Floats) -> list[pd.DataFrame]:
        size, count, rng = len(stop), len(edges) - 1, cohort.rng
        subject, interval = np.divmod(np.arange(size * count), count)
        changing = changing_covariates(time_varying, size, count, rng)
        varying = {name: values.ravel() for name, values in changing.items()}
        beside(pd.DataFrame(columns=["ill", "time", *varying], index=people.index), people)
        columns = {name: column.to_numpy()[subject] for name, column in people.items()} | varying
        predictors = [
            levels[name][interval] + truth.linear(f"{name}.", columns | ill, len(subject))
            for name, ill in (("p1", {}), ("p2", {"ill": 0}), ("local", {}), ("p2", {"ill": 1}))
        ]
        truth.check_used()
        drawn = draw_intervals(subject, interval, predictors, links, np.zeros(size, bool), rng)
        times = within(edges, 0 * start, *drawn, rng)
        seen = observe(start, np.minimum(stop, edges[-1]), *times)
        long = pd.DataFrame({"id": subject, "time": edges[interval], **varying})
        return [recorded(seen, prevalent, response_frame(seen, False), people), long]

    data, long = cohort.gather(batch)
    return data if time_varying is None else (data, long)
