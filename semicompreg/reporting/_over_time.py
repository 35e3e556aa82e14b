"""Plots of estimates over time, for one population or for each of several groups."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import suggest
from semicompreg._util._types import Floats
from semicompreg.reporting._canvas import (
    AxesLike,
    Figure,
    add_legend,
    add_note,
    canvas,
    colour,
    few_ticks,
    is_one_axes,
    legend_width,
    lines_drawn,
    plain,
)
from semicompreg.reporting._captions import Captions
from semicompreg.reporting._curves import CurveStyle, PlotCurve, PlotPanel, draw_panels
from semicompreg.reporting._numbers import percent

#: One quantity's name, or several.
Quantities = Hashable | Sequence[Hashable] | None

MAX_CURVES = 24
#: With fewer times than this, a line between them would make up its own shape.
_FEW_TIMES = 4
#: Each seven layers of a stacked plot take the next of these.
_HATCHES = ("", "//", "..", "xx", "\\\\")


def chosen_quantities(known: Sequence[Hashable], wanted: Quantities) -> list[Hashable]:
    if wanted is None:
        return list(known)
    chosen: list[Hashable]
    if isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes):
        chosen = [wanted] if isinstance(wanted, tuple) and wanted in known else list(wanted)
    else:
        chosen = [wanted]
    # An empty list is refused in the same words as an unknown name.
    for name in chosen or [None]:
        if name not in known:
            raise ValueError(
                f"There is no quantity {name!r}. The quantities are {list(known)}."
                f"{suggest(str(name), known)}"
            )
    return chosen


def _groups(index: pd.Index) -> Iterator[tuple[tuple[Hashable, ...], Floats]]:
    """Each group's labels, and its positions in the order of their finite times."""
    times = index.get_level_values(-1).to_numpy(dtype=float)
    size = _times_in_group(index, times)
    if len(times) > MAX_CURVES * size:
        raise ValueError(
            f"That would be {len(times) // size:,} curves in each panel; the limit is "
            f"{MAX_CURVES}. Predict for fewer rows or groups, or for their mean with average=True."
        )
    order = np.argsort(times[:size])[: np.isfinite(times[:size]).sum()]
    if not len(order):
        raise ValueError("There is no finite time to plot.")
    for first in range(0, len(times), size):
        labels = index[first][:-1] if index.nlevels > 1 else ()
        yield labels, first + order


def _times_in_group(index: pd.Index, times: Floats) -> int:
    """The number of times in each group.

    Rows may share a label, so a group ends where the label changes or its times start again.
    """
    if not isinstance(index, pd.MultiIndex):
        return len(times)
    codes = np.array(index.codes[:-1])
    new_label = (codes != codes[:, :1]).any(axis=0)
    size = int(np.argmax(np.append(new_label, True)))
    run = times[:size]
    # The whole run is a period of itself, so one is always found.
    return next(n for n in range(1, size + 1) if size % n == 0 and (run[n:] == run[:-n]).all())


def shape_for(times: Floats, shape: CurveStyle) -> CurveStyle:
    """The shape of a curve at these times: points if they are too few for ``shape``."""
    few = len(times) < (3 * _FEW_TIMES if shape == "step" else _FEW_TIMES)
    return "points" if (few and shape != "dots") or len(times) == 1 else shape


def _first_entry_if_late(captions: Captions, times: Floats) -> float | None:
    """Where to begin step curves that would otherwise be level for long, as on the age scale."""
    if not (captions.every_step and captions.shape == "step" and captions.at_risk):
        return None
    sets = [risk for group in captions.at_risk for risk in group.values()]
    first = min(float(risk.start.min(initial=np.inf)) for risk in sets)
    return first if times.min() + np.ptp(times) / 4 < first < times.max() else None


def plot_estimates(
    frames: tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame],
    captions: Captions,
    quantities: Quantities,
    alpha: float,
    ax: AxesLike,
    at_risk: bool,
    label: str | None,
    options: Mapping[str, Any],
) -> Figure:
    """Plot frames of the estimates and their two limits, whose index ends with the time."""
    index = frames[0].index
    labels = captions.labels
    chosen = chosen_quantities(list(frames[0]), quantities)
    groups = list(_groups(index))
    variables = index.names[:-1]
    times = index.get_level_values(-1).to_numpy(dtype=float)
    if first := _first_entry_if_late(captions, times):
        times = np.maximum(times, first)
        risk_sets_from_there = [
            {name: replace(risk, origin=first) for name, risk in group.items()}
            for group in captions.at_risk
        ]
        captions = replace(captions, at_risk=risk_sets_from_there)
    drawn = 0 if label is None else lines_drawn(ax)

    def curve(group: int, quantity: Hashable, text: str, style: int) -> PlotCurve:
        _, rows = groups[group]
        value, lower, upper = (frame[quantity].to_numpy()[rows] for frame in frames)
        shape = captions.of_quantity(quantity).shape
        return PlotCurve(
            x=times[rows],
            value=value,
            lower=lower,
            upper=upper,
            label=": ".join(filter(None, [label, text])),
            style=drawn + style,
            shape=shape if captions.every_step else shape_for(rows, shape),
            at_risk=captions.at_risk[group][quantity] if at_risk and captions.at_risk else None,
            options=options,
            marks=captions.censored[group][quantity] if captions.censored else None,
        )

    def panel(quantity: Hashable, title: str, curves: list[PlotCurve]) -> PlotPanel:
        shown = captions.of_quantity(quantity)
        top = linear_top(curves, hazards=shown.dimension == "rate" and len(curves[0].x) > 50)
        lowest = min(np.nanmin(curve.lower, initial=0.0) for curve in curves)
        return PlotPanel(
            title=title,
            xlabel=captions.clock(quantity),
            ylabel=f"{shown.with_unit(shown.measure)} ({percent(alpha)} {captions.interval})",
            curves=curves,
            ylim=(1.05 * lowest, top),
            risk_heading=captions.risk_heading,
        )

    # A few quantities of one group share a panel, if they have one clock and one risk set.
    several_axes = ax is not None and not is_one_axes(ax)
    risk_sets = captions.at_risk[0] if captions.at_risk else {}
    kinds = {(captions.clock(quantity), risk_sets.get(quantity)) for quantity in chosen}
    alike = len(kinds) == 1 and 1 < len(chosen) <= 6 and not captions.measures
    if len(groups) == 1 and alike and not several_axes:
        curves = [
            curve(group=0, quantity=quantity, text=captions.name(quantity), style=j)
            for j, quantity in enumerate(chosen)
        ]
        return draw_panels([panel(chosen[0], "", curves)], ax, note=captions.note)
    keys = [key for key, _ in groups]
    if captions.rows is not None:
        variables = list(captions.rows)
        keys = list(captions.rows.itertuples(index=False))
    if variables == ["row"] and len(groups) == 1:
        texts = [""]
    else:
        texts = [labels.group(variables, key) for key in keys]
    panels = []
    for quantity in chosen:
        curves = [
            curve(group=j, quantity=quantity, text=text, style=j) for j, text in enumerate(texts)
        ]
        is_named_by_axis = quantity in captions.measures and quantity not in labels.states
        panels.append(panel(quantity, "" if is_named_by_axis else captions.name(quantity), curves))
    legend = labels.legend(variables, texts)
    return draw_panels(panels, ax, legend=legend, note=captions.note)


def linear_top(curves: Sequence[PlotCurve], hazards: bool) -> float | None:
    """The top of a linear axis for these curves, or None to leave it to matplotlib.

    A band flares where the data run out, and a hazard may do so at time 0. Showing all of that
    would flatten the rest.
    """
    finite = [curve.value[np.isfinite(curve.value)] for curve in curves]
    quantile = 0.98 if hazards else 1
    level = max((np.quantile(values, quantile) for values in finite if len(values)), default=0.0)
    if not level > 0:
        return None
    highest = np.nanmax(np.concatenate([*finite, *(curve.upper for curve in curves)]))
    return float(1.05 * min(highest, 3 * level))


def plot_stacked(frame: pd.DataFrame, captions: Captions, ax: AxesLike) -> Figure:
    """Probabilities that sum to 1, by time. A time at which any is unknown is left blank."""
    frame = frame[np.isfinite(frame.index)]
    frame = frame.mask(frame.isna().any(axis=1), axis=0)
    times = frame.index.to_numpy()
    texts = [plain(captions.name(state), 40) for state in frame]
    figure, (axis,) = canvas(ax, 1, (5.4, 4), margin=(legend_width(texts), 0))
    colours = [colour(j) for j in range(len(texts))]
    layers = axis.stackplot(times, frame.to_numpy().T, colors=colours, edgecolor="white")
    for j, (layer, text) in enumerate(zip(layers, texts, strict=True)):
        layer.set(label=text, hatch=_HATCHES[j // 7 % len(_HATCHES)], linewidth=0.5)
    xlabel = plain(captions.clock(None), 60)
    axis.set(xlabel=xlabel, ylabel="Probability", xlim=times[[0, -1]], ylim=(0, 1))
    few_ticks(axis)
    add_legend([axis], reverse=True)
    add_note([axis], captions.note, own_figure=ax is None)
    return figure
