"""The forest plot: labels on the left, intervals in the middle, and their numbers on the right."""

import math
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
#: The points between two columns of text.
_GAP = 14
#: matplotlib's markers CARETLEFTBASE and CARETRIGHTBASE.
_LEFT_ARROWHEAD, _RIGHT_ARROWHEAD = 8, 9


class ForestLine(NamedTuple):
    label: str
    effect: Effect | None = None
    #: The text of any further columns, after that of the estimate.
    cells: Sequence[str] = ()

    @property
    def height(self) -> float:
        return 1 + 0.8 * self.label.count("\n")


class ForestBlock(NamedTuple):
    """A transition's caption, and the lines under it."""

    style: int
    measure: Measure
    lines: list[ForestLine]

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
    terms = [term for transition in transitions for term in transition.terms]
    shown = chosen_terms((term.term for term in terms), wanted)
    blocks = _blocks(transitions, shown)
    if not blocks:
        cure = " but for curves, which plot_effect draws" if terms else ""
        raise ValueError(f"The model has no covariates to plot{cure}.")
    notes = []
    curves = [term.label for term in terms if term.term.name in shown and not term.effects]
    if curves:
        notes.append(f"Curves are not shown: {'; '.join(dict.fromkeys(curves))}.")
    notes += _describe_ratios(blocks)
    notes += interaction_note((term.term for term in terms), shown)
    return draw_forest(blocks, digits=digits, alpha=alpha, ax=ax, notes=notes, headings=["Term"])


def _describe_ratios(blocks: Sequence[ForestBlock]) -> list[str]:
    """Spell out the kinds of ratio, where several share the axis."""
    ratios = list(dict.fromkeys(block.measure for block in blocks if block.measure.per is None))
    if len(ratios) < 2:
        return []
    names = "; ".join(f"{measure.short}, {measure.name}" for measure in ratios)
    return [f"{names}.", *dict.fromkeys(measure.caution for measure in ratios if measure.caution)]


def draw_forest(
    blocks: Sequence[ForestBlock],
    *,
    digits: int,
    alpha: float,
    ax: AxesLike,
    notes: list[str],
    headings: Sequence[str],
) -> Figure:
    """``headings`` has that of the labels, and then those of the lines' further cells."""
    # Ratios and differences cannot share an axis.
    ratios = [block for block in blocks if block.measure.per is None]
    differences = [block for block in blocks if block.measure.per is not None]
    if is_one_axes(ax) and ratios and differences:
        differences = []
        notes.append("Additive effects are not shown.")
    columns = []
    for same_scale in (ratios, differences):
        if same_scale:
            limits = _limits(same_scale)
            pieces = _columns(same_scale) if ax is None else [same_scale]
            columns += [(column, limits) for column in pieces]

    widths = _text_widths(blocks, headings[1:], digits)
    axis_width = 3.4 if len(columns) > 1 or headings[1:] else 4
    width = (_label_width(blocks) + sum(widths)) / 72 + axis_width
    rows = max(sum(block.height for block in column) for column, _ in columns)
    notes_height = 0.3 if notes else 0.0
    height = 1.0 + notes_height + rows * 1.5 * font_points() / 72
    figure, axes = canvas(ax, len(columns), (width, height), overlay=False, columns=len(columns))
    if ax is None:
        figure.set_layout_engine("constrained", w_pad=0.2, h_pad=0.07)
    for (column, limits), axis in zip(columns, axes, strict=True):
        _draw_column(axis, column, limits, digits=digits, alpha=alpha)
        _write_cells(axis, column, headings, widths)
        axis.set_ylim(rows - 0.8, -0.8)
    add_note(axes, " ".join(notes), own_figure=ax is None, pad=2 * font_points())
    return figure


def _blocks(transitions: Sequence[TransitionEffects], shown: Sequence[str]) -> list[ForestBlock]:
    """A block for each transition that has any line to show."""
    captions = list(dict.fromkeys(transition.caption for transition in transitions))
    measures = {transition.measure for transition in transitions if transition.terms}
    several_ratios = sum(measure.per is None for measure in measures) > 1
    blocks = []
    for transition in transitions:
        lines = _term_lines(transition, shown)
        if not lines:
            continue
        caption = transition.caption
        if several_ratios:
            caption += f" ({transition.measure.short})"
        style = captions.index(transition.caption)
        blocks.append(
            ForestBlock(style, transition.measure, [ForestLine(plain(caption, 40)), *lines])
        )
    return blocks


def _term_lines(transition: TransitionEffects, shown: Sequence[str]) -> list[ForestLine]:
    """The lines of a transition's terms, in the order of ``shown``."""
    lines = []
    for name in shown:
        for term in transition.terms:
            if term.term.name != name:
                continue
            depth = 1
            if term.has_heading:
                lines.append(ForestLine(indented(term.label, depth)))
                depth = 2
            lines += [ForestLine(indented(effect.label, depth), effect) for effect in term.effects]
    return lines


def indented(text: str, depth: int) -> str:
    return "\n".join(_INDENT * depth + line for line in plain(text, 40).split("\n"))


def _label_width(blocks: Sequence[ForestBlock]) -> float:
    captions = text_width((block.lines[0].label for block in blocks), weight="bold")
    return max(captions, text_width(line.label for block in blocks for line in block.lines[1:]))


def _text_widths(
    blocks: Sequence[ForestBlock], headings: Sequence[str], digits: int
) -> list[float]:
    """In points, with the gap that follows: the width of the estimates, and of each other cell."""
    lines = [line for block in blocks for line in block.lines]
    widths = [text_width(line.effect.text(digits) for line in lines if line.effect)]
    for j, heading in enumerate(headings):
        widths[-1] += _GAP
        cells = text_width(line.cells[j] for line in lines if line.cells)
        widths.append(max(cells, text_width([heading], weight="bold")))
    return widths


def _placed(blocks: Sequence[ForestBlock]) -> list[list[tuple[float, ForestLine]]]:
    """Each block's lines, with the height of each on the axis."""
    placed = []
    top = -0.5
    for block in blocks:
        heights = np.array([line.height for line in block.lines])
        placed.append(list(zip(top + np.cumsum(heights) - heights / 2, block.lines, strict=True)))
        top += block.height
    return placed


def _write_cells(
    axis: Axes, blocks: Sequence[ForestBlock], headings: Sequence[str], widths: Sequence[float]
) -> None:
    _head_labels(axis, headings[0], margin=_label_width(blocks) + 6)
    for j, heading in enumerate(headings[1:]):
        write = partial(write_outside, axis, shift=(10 + sum(widths[: j + 1]), 0))
        write(heading, at=(1, 1), xycoords="axes fraction", va="bottom", weight="bold")
        for y, line in (pair for lines in _placed(blocks) for pair in lines):
            if line.cells and line.cells[j]:
                write(line.cells[j], at=(1, y), xycoords=("axes fraction", "data"), va="center")


def _columns(blocks: list[ForestBlock]) -> list[list[ForestBlock]]:
    """The blocks, divided among as many as three columns if they are too long for one."""
    pages = math.ceil(sum(block.height for block in blocks) / _PAGE)
    count = min(pages, 3, len(blocks))
    size = math.ceil(len(blocks) / count)
    return [blocks[j : j + size] for j in range(0, len(blocks), size)]


def _limits(blocks: Sequence[ForestBlock]) -> tuple[float, float]:
    """Limits of the axis that include the line of no effect. A ratio's interval may pass them."""
    null = blocks[0].measure.null
    effects = [line.effect for block in blocks for line in block.lines if line.effect]
    known = [
        (effect.estimate, effect.lower, effect.upper)
        for effect in effects
        if not np.isnan(effect.lower)
    ]
    value, lower, upper = np.array([*known, (null, null, null)]).T
    if blocks[0].measure.per is not None:
        pad = 0.05 * (upper.max() - lower.min()) or 1.0
        return lower.min() - pad, upper.max() + pad
    precise = value[(upper < 1e6 * lower) & (lower > 0)]
    low = max(lower.min(), precise.min() / 10)
    high = min(upper.max(), precise.max() * 10)
    pad = (high / low) ** 0.05 if high > low else 2.0
    return low / pad, high * pad


def _draw_column(
    axis: Axes,
    blocks: Sequence[ForestBlock],
    limits: tuple[float, float],
    digits: int,
    alpha: float,
) -> None:
    measures = list(dict.fromkeys(block.measure for block in blocks))
    measure = measures[0] if len(measures) == 1 else Measure("Ratio", "ratio")
    placed: list[tuple[float, ForestLine]] = []
    for block, lines in zip(blocks, _placed(blocks), strict=True):
        _draw_intervals(axis, [(y, line.effect) for y, line in lines if line.effect], block, limits)
        placed += lines
    axis.axvline(measure.null, color=GREY, linewidth=0.8, zorder=0)
    # The major ticks are the estimates. Captions, headings and references are the minor ones.
    for minor in (False, True):
        ticks = [
            (y, line.label)
            for y, line in placed
            if minor == (line.effect is None or line.effect.is_reference)
        ]
        axis.set_yticks([y for y, _ in ticks], [text for _, text in ticks], minor=minor, ha="left")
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
    write(heading, at=(1, 1), xycoords="axes fraction", va="bottom", weight="bold")
    for y, line in placed:
        if line.effect:
            write(line.effect.text(digits), at=(1, y), va="center", weight="normal")
    if measure.per is None:
        ratio_scale(axis, "x")
    else:
        few_ticks(axis)
    name = measure.name[0].upper() + measure.name[1:]
    axis.set(xlim=limits, xlabel=plain(f"{name} {interval}", 34))


def _draw_intervals(
    axis: Axes,
    rows: Sequence[tuple[float, Effect]],
    block: ForestBlock,
    limits: tuple[float, float],
) -> None:
    tint = colour(block.style)
    marker = MARKERS[block.style % len(MARKERS)]
    estimates = [
        (y, effect.estimate, effect.lower, effect.upper)
        for y, effect in rows
        if not effect.is_reference
    ]
    table = np.reshape(estimates, (-1, 4))
    y, value, lower, upper = table[~np.isnan(table[:, 2])].T
    reach = np.array([value - lower.clip(min=limits[0]), upper.clip(max=limits[1]) - value])
    axis.errorbar(value, y, xerr=reach.clip(min=0), fmt=marker, color=tint, markersize=5)
    references = [y for y, effect in rows if effect.is_reference]
    if references:
        nulls = [block.measure.null] * len(references)
        axis.plot(nulls, references, marker, color=tint, markerfacecolor="white", markersize=5)
    # An arrowhead shows where an interval runs off the axis.
    low, high = limits
    for beyond, edge, head in (
        (lower < low, low, _LEFT_ARROWHEAD),
        (upper > high, high, _RIGHT_ARROWHEAD),
    ):
        if beyond.any():
            edges = [edge] * beyond.sum()
            axis.plot(edges, y[beyond], ls="", marker=head, color=tint, clip_on=False)


def _head_labels(axis: Axes, heading: str, margin: float) -> None:
    """Put the label of the vertical axis above the column of terms."""
    from matplotlib.transforms import ScaledTranslation

    axis.set_ylabel(heading, rotation=0, ha="left", va="bottom", weight="bold")
    inches = axis.figure.figure.dpi_scale_trans
    axis.yaxis.set_label_coords(0, 1, axis.transAxes + ScaledTranslation(-margin / 72, 0, inches))
