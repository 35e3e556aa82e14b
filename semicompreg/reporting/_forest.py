"""The forest plot: labels on the left, intervals in the middle, and their numbers on the right."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from semicompreg.reporting._canvas import (
    GREY,
    MARKERS,
    Axes,
    AxesLike,
    Figure,
    add_note,
    canvas,
    colour,
    few_ticks,
    font_points,
    is_one_axes,
    plain,
    ratio_scale,
    text_width,
    write_outside,
)
from semicompreg.reporting._effects import (
    Effect,
    Measure,
    TransitionEffects,
    check_digits,
    chosen_terms,
    interaction_note,
)
from semicompreg.reporting._numbers import percent

#: More lines than this are set in several columns.
_PAGE = 54
_INDENT = "   "


class _Line(NamedTuple):
    label: str
    effect: Effect | None = None

    @property
    def height(self) -> float:
        return 1 + 0.8 * self.label.count("\n")


class _Block(NamedTuple):
    """A transition's caption, and the lines under it."""

    style: int
    measure: Measure
    lines: list[_Line]

    @property
    def height(self) -> float:
        return sum(line.height for line in self.lines) + 0.5


def plot_forest(
    transitions: Sequence[TransitionEffects],
    wanted: str | Sequence[str] | None,
    digits: int,
    alpha: float,
    ax: AxesLike,
) -> Figure:
    check_digits(digits)
    terms = [own for transition in transitions for own in transition.terms]
    shown = chosen_terms((own.term for own in terms), wanted)
    captions = list(dict.fromkeys(own.caption for own in transitions))
    ratios = {own.measure for own in transitions if own.measure.per is None and own.terms}
    blocks = [
        _block(own, shown, captions.index(own.caption), len(ratios) > 1) for own in transitions
    ]
    blocks = [block for block in blocks if block.lines[1:]]
    if not blocks:
        cure = " but for curves, which plot_effect draws" * bool(terms)
        raise ValueError(f"The model has no covariates to plot{cure}.")
    scales = [[b for b in blocks if b.measure.null == null] for null in (1, 0)]
    scales = [scale for scale in scales if scale]
    curves = dict.fromkeys(own.label for own in terms if own.term.name in shown and not own.effects)
    notes = [f"Curves are not shown: {'; '.join(curves)}."] * bool(curves)
    notes += interaction_note((own.term for own in terms), shown)
    if is_one_axes(ax) and len(scales) > 1:
        scales, notes = scales[:1], [*notes, "Additive effects are not shown."]
    columns = [
        (column, _limits(scale))
        for scale in scales
        for column in (_columns(scale) if ax is None else [scale])
    ]
    lines = [line for block in blocks for line in block.lines]
    numbers = [line.effect.text(digits) for line in lines if line.effect]
    width = (_label_width(blocks) + text_width(numbers)) / 72 + (3.4 if columns[1:] else 4)
    rows = max(sum(block.height for block in column) for column, _ in columns)
    height = 1.0 + 0.3 * bool(notes) + rows * 1.5 * font_points() / 72
    figure, axes = canvas(ax, len(columns), (width, height), overlay=False, columns=len(columns))
    if ax is None:
        figure.set_layout_engine("constrained", w_pad=0.2, h_pad=0.07)
    for (column, limits), axis in zip(columns, axes, strict=True):
        _draw(axis, column, limits, digits, alpha)
        axis.set_ylim(rows - 0.8, -0.8)
    add_note(axes, " ".join(notes), ax is None, pad=2 * font_points())
    return figure


def _block(transition: TransitionEffects, shown: Sequence[str], style: int, mixed: bool) -> _Block:
    measure = transition.measure
    lines = [_Line(plain(transition.caption + f" ({measure.short})" * mixed, 40))]
    for own in (own for name in shown for own in transition.terms if own.term.name == name):
        if own.has_heading:
            lines.append(_Line(_indented(own.label, 1)))
        lines += [_Line(_indented(e.label, 1 + own.has_heading), e) for e in own.effects]
    return _Block(style, measure, lines)


def _indented(text: str, depth: int) -> str:
    return "\n".join(_INDENT * depth + line for line in plain(text, 40).split("\n"))


def _label_width(blocks: Sequence[_Block]) -> float:
    captions = text_width((block.lines[0].label for block in blocks), weight="bold")
    return max(captions, text_width(line.label for own in blocks for line in own.lines[1:]))


def _columns(blocks: list[_Block]) -> list[list[_Block]]:
    count = min(int(np.ceil(sum(block.height for block in blocks) / _PAGE)), 3, len(blocks))
    size = -(-len(blocks) // count)
    return [blocks[j : j + size] for j in range(0, len(blocks), size)]


def _limits(blocks: Sequence[_Block]) -> tuple[float, float]:
    """They hold the line of no effect. A ratio's interval may run off them."""
    null = blocks[0].measure.null
    effects = [line.effect for block in blocks for line in block.lines if line.effect]
    known = [(e.estimate, e.lower, e.upper) for e in effects if not np.isnan(e.lower)]
    value, lower, upper = np.array([*known, (null,) * 3]).T
    if not null:
        pad = 0.05 * (upper.max() - lower.min()) or 1.0
        return lower.min() - pad, upper.max() + pad
    sure = value[(upper < 1e6 * lower) & (lower > 0)]
    low, high = max(lower.min(), sure.min() / 10), min(upper.max(), sure.max() * 10)
    pad = (high / low) ** 0.05 if high > low else 2.0
    return low / pad, high * pad


def _draw(
    axis: Axes, blocks: Sequence[_Block], limits: tuple[float, float], digits: int, alpha: float
) -> None:
    measures = list(dict.fromkeys(block.measure for block in blocks))
    measure = measures[0] if len(measures) == 1 else Measure("Ratio", "ratio")
    placed: list[tuple[float, _Line]] = []
    top = -0.5
    for block in blocks:
        heights = np.array([line.height for line in block.lines])
        own = list(zip(top + np.cumsum(heights) - heights / 2, block.lines, strict=True))
        _draw_intervals(axis, [(y, line.effect) for y, line in own if line.effect], block, limits)
        placed += own
        top += block.height
    axis.axvline(measure.null, color=GREY, linewidth=0.8, zorder=0)
    # The major ticks are the estimates. Captions, headings and references are the minor ones.
    for minor in (False, True):
        ticks = [
            (y, line.label)
            for y, line in placed
            if minor == (line.effect is None or line.effect.is_reference)
        ]
        axis.set_yticks([y for y, _ in ticks], [t for _, t in ticks], minor=minor, ha="left")
    captions = {block.lines[0].label for block in blocks}
    for label in axis.get_yticklabels(minor=True):
        label.set_fontweight("bold" if label.get_text() in captions else "normal")
    margin = _label_width(blocks) + 6
    axis.tick_params(axis="y", which="both", length=0, pad=margin)
    axis.yaxis.remove_overlapping_locs = False
    axis.spines[["left", "top", "right"]].set_visible(False)
    interval = f"({percent(alpha)} CI)"
    write = partial(write_outside, axis, shift=(10, 0), xycoords=("axes fraction", "data"))
    heading = f"{measure.short} {interval}"
    write(heading, (1, 1), xycoords="axes fraction", va="bottom", weight="bold")
    for y, line in placed:
        if line.effect:
            write(line.effect.text(digits), (1, y), va="center", weight="normal")
    _heading(axis, margin)
    if measure.null:
        ratio_scale(axis, "x")
    else:
        few_ticks(axis)
    name = measure.name[0].upper() + measure.name[1:]
    axis.set(xlim=limits, xlabel=plain(f"{name} {interval}", 34))


def _draw_intervals(
    axis: Axes, rows: Sequence[tuple[float, Effect]], block: _Block, limits: tuple[float, float]
) -> None:
    tint, marker = colour(block.style), MARKERS[block.style % len(MARKERS)]
    known = [(y, e.estimate, e.lower, e.upper) for y, e in rows if not e.is_reference]
    table = np.reshape(known, (-1, 4))
    y, value, lower, upper = table[~np.isnan(table[:, 2])].T
    reach = np.array([value - lower.clip(min=limits[0]), upper.clip(max=limits[1]) - value])
    axis.errorbar(value, y, xerr=reach.clip(min=0), fmt=marker, color=tint, markersize=5)
    references = [y for y, effect in rows if effect.is_reference]
    if references:
        nulls = [block.measure.null] * len(references)
        axis.plot(nulls, references, marker, color=tint, markerfacecolor="white", markersize=5)
    for cut, edge, head in ((lower < limits[0], limits[0], 8), (upper > limits[1], limits[1], 9)):
        if cut.any():  # an arrowhead, where the interval runs off the axis
            axis.plot([edge] * cut.sum(), y[cut], ls="", marker=head, color=tint, clip_on=False)


def _heading(axis: Axes, margin: float) -> None:
    """The vertical axis's label heads the column of labels."""
    from matplotlib.transforms import ScaledTranslation

    axis.set_ylabel("Term", rotation=0, ha="left", va="bottom", weight="bold")
    inches = axis.figure.figure.dpi_scale_trans
    axis.yaxis.set_label_coords(0, 1, axis.transAxes + ScaledTranslation(-margin / 72, 0, inches))
