"""Plots of estimates over time, for one population or for each of several groups."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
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


def chosen_quantities(known: Sequence[Hashable], wanted: Quantities) -> list[Hashable]:
    if wanted is None:
        return list(known)
    chosen: list[Hashable]
    if isinstance(wanted, Iterable) and not isinstance(wanted, str | bytes):
        chosen = [wanted] if isinstance(wanted, tuple) and wanted in known else list(wanted)
    else:
        chosen = [wanted]
    for name in chosen or [None]:
        if name not in known:
            raise ValueError(
                f"There is no quantity {name!r}. The quantities are {list(known)}."
                f"{suggest(str(name), known)}"
            )
    return chosen


def _groups(index: pd.Index) -> Iterator[tuple[tuple[Hashable, ...], Floats]]:
    """Each group's labels, and its positions in the order of their finite times.

    Rows may share a label, so a group also ends where its times start again.
    """
    times = index.get_level_values(-1).to_numpy(dtype=float)
    size = len(times)
    if isinstance(index, pd.MultiIndex):
        codes = np.array(index.codes[:-1])
        size = int(np.argmax(np.append((codes != codes[:, :1]).any(axis=0), True)))
        run = times[:size]
        size = next(n for n in range(1, size + 1) if not size % n and (run[n:] == run[:-n]).all())
    if len(times) > MAX_CURVES * size:
        raise ValueError(
            f"That would be {len(times) // size:,} curves in each panel; the limit is "
            f"{MAX_CURVES}. Predict for fewer rows or groups, or for their mean with average=True."
        )
    order = np.argsort(times[:size])[: np.isfinite(times[:size]).sum()]
    if not len(order):
        raise ValueError("There is no finite time to plot.")
    for first in range(0, len(times), size):
        yield index[first][:-1] if index.nlevels > 1 else (), first + order


def shape_for(times: Floats, shape: CurveStyle) -> CurveStyle:
    few = len(times) < (3 * _FEW_TIMES if shape == "step" else _FEW_TIMES)
    return "points" if (few and shape != "dots") or len(times) == 1 else shape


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
    """The frames hold the estimates and their two limits. Their index ends with the time."""
    index, labels = frames[0].index, captions.labels
    chosen, groups = chosen_quantities(list(frames[0]), quantities), list(_groups(index))
    variables, times = index.names[:-1], index.get_level_values(-1).to_numpy(dtype=float)
    drawn = 0 if label is None else lines_drawn(ax)

    def curve(group: int, quantity: Hashable, text: str, style: int) -> PlotCurve:
        rows = groups[group][1]
        value, lower, upper = (frame[quantity].to_numpy()[rows] for frame in frames)
        risk = captions.at_risk[group][quantity] if at_risk and captions.at_risk else None
        text = ": ".join(filter(None, [label, text]))
        shape = captions.shape if captions.every_step else shape_for(rows, captions.shape)
        return PlotCurve(
            times[rows], value, lower, upper, text, drawn + style, shape, risk, options
        )

    def panel(quantity: Hashable, title: str, curves: list[PlotCurve]) -> PlotPanel:
        ylabel = f"{captions.with_unit(captions.measure)} ({percent(alpha)} CI)"
        top = linear_top(curves, captions.which == "hazard" and len(curves[0].x) > 50)
        own = PlotPanel(title, captions.clock(quantity), ylabel, curves, ylim=(0, top))
        return own._replace(risk_heading=captions.risk_heading)

    apart = ax is not None and not is_one_axes(ax)
    counted = captions.at_risk[0] if captions.at_risk else {}
    kinds = {(captions.clock(own), counted.get(own)) for own in chosen}
    alike = len(kinds) == 1 and 1 < len(chosen) <= 6
    if len(groups) == 1 and alike and not apart:
        curves = [curve(0, own, captions.name(own), j) for j, own in enumerate(chosen)]
        return draw_panels([panel(chosen[0], "", curves)], ax, note=captions.note)
    keys = [key for key, _ in groups]
    if captions.rows is not None:
        variables, keys = list(captions.rows), list(captions.rows.itertuples(index=False))
    texts = [labels.group(variables, key) for key in keys]
    texts = [""] if variables == ["row"] and len(groups) == 1 else texts
    panels = [
        panel(own, captions.name(own), [curve(j, own, text, j) for j, text in enumerate(texts)])
        for own in chosen
    ]
    legend = labels.legend(variables, texts)
    return draw_panels(panels, ax, legend=legend, note=captions.note)


def linear_top(curves: Sequence[PlotCurve], hazards: bool) -> float | None:
    """A band flares where the data run out, and a hazard may at 0. That would flatten the rest."""
    known = [own.value[np.isfinite(own.value)] for own in curves]
    share = 0.98 if hazards else 1
    level = max((np.quantile(own, share) for own in known if len(own)), default=0.0)
    if not level > 0:
        return None
    highest = np.nanmax(np.concatenate([*known, *(own.upper for own in curves)]))
    return float(1.05 * min(highest, 3 * level))


def plot_stacked(frame: pd.DataFrame, captions: Captions, ax: AxesLike) -> Figure:
    """Probabilities that sum to 1, by time. A time at which any is unknown is left blank."""
    frame = frame[np.isfinite(frame.index)]
    frame = frame.mask(frame.isna().any(axis=1), axis=0)
    times, texts = frame.index.to_numpy(), [plain(captions.name(own), 40) for own in frame]
    figure, (axis,) = canvas(ax, 1, (5.4, 4), margin=(legend_width(texts), 0))
    colours = [colour(j) for j in range(len(texts))]
    layers = axis.stackplot(times, frame.to_numpy().T, colors=colours, edgecolor="white")
    for j, (layer, text) in enumerate(zip(layers, texts, strict=True)):
        layer.set(label=text, hatch=["", "//", "..", "xx", "\\\\"][j // 7 % 5], linewidth=0.5)
    xlabel = plain(captions.clock(None), 60)
    axis.set(xlabel=xlabel, ylabel="Probability", xlim=times[[0, -1]], ylim=(0, 1))
    few_ticks(axis)
    add_legend([axis], reverse=True)
    add_note([axis], captions.note, ax is None)
    return figure
