"""Paths under a life table, where the hazard of death is the population's plus an excess.

A death contributes rate + u * excess, so a path that ends in one becomes two. In one the death is
the excess hazard's event. In the other it is no event, and the path has the population's rate as a
weight. The population's cumulative hazard is the same on all of a subject's paths, and cancels
before entry. It is kept in the weights, so that models with and without a table can be compared.
"""

from collections.abc import Collection

import numpy as np

from semicompreg._util._types import Floats, Ints
from semicompreg.likelihood._paths import Events, Paths, Rows


def with_population_deaths(
    paths: Paths, deaths: Collection[int], rate: Floats, cumulative: Floats
) -> Paths:
    """The paths, each followed by its twin if it ends in one of the transitions ``deaths``.

    ``rate`` is the population's at each path's end, and ``cumulative`` its integral from entry.
    """
    has_twin = np.zeros(len(paths.unit), dtype=bool)
    for k in deaths:
        has_twin[paths.events[k].path] = True
    has_twin &= rate > 0
    copies = 1 + has_twin
    first = np.cumsum(copies) - copies
    twins = first[has_twin] + 1

    count = np.repeat(paths.count, copies)
    count[twins] -= 1
    log_weight = -cumulative if paths.log_weight is None else paths.log_weight - cumulative
    log_weight = np.repeat(log_weight, copies)
    log_weight[twins] += np.log(rate[has_twin])
    events: list[Events] = []
    for k, table in enumerate(paths.events):
        if k in deaths:
            events.append(table._replace(path=first[table.path]))
        else:
            events.append(_on_every_copy(table, first, copies))
    return Paths(
        unit=np.repeat(paths.unit, copies),
        count=count,
        spells=tuple(_on_every_copy(table, first, copies) for table in paths.spells),
        events=tuple(events),
        log_weight=log_weight,
    )


def _on_every_copy(table: Rows, first: Ints, copies: Ints) -> Rows:
    """The spells or events of each path, on its ``first`` copy and on any second."""
    again = np.flatnonzero(copies[table.path] > 1)
    path = np.append(first[table.path], first[table.path[again]] + 1)
    order = np.argsort(path, kind="stable")
    items = np.append(np.arange(len(table.path)), again)[order]
    return type(table)(path[order], *(column[items] for column in table[1:]))
