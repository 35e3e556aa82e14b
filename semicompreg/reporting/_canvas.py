"""Colours, axes, text and legends. matplotlib is imported only when a plot is drawn."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
else:
    # Stand-ins, so that annotations can be evaluated without matplotlib.
    Axes = type("Axes", (), {})
    Figure = type("Figure", (), {})

#: Where to draw; by default on a new figure.
AxesLike = Axes | Sequence[Axes] | NDArray[np.object_] | None

#: Seven of Okabe and Ito's colours, then five of Paul Tol's. Both sets were made for readers with
#: colour blindness. Beyond four curves, dashes tell them apart too.
_OKABE_ITO = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
_TOL = ("#999933", "#882255", "#44AA99", "#332288", "#888888")
COLOURS = (*_OKABE_ITO, *_TOL)
DASHES = ("-", (0, (5, 1.5)), (0, (1, 1)), (0, (6, 1.5, 1, 1.5)), (0, (2.5, 2.5)))
MARKERS = "osD^vpXP"
GREY = "#666666"
#: The id by which a note of ours is known among a figure's texts.
_NOTE = "note"
#: The most entries in one column of a legend.
_LEGEND_ROWS = 16


def colour(position: int) -> str:
    return COLOURS[position % len(COLOURS)]


def dashes(position: int) -> str | tuple[float, Sequence[float]]:
    return DASHES[position // 4 % len(DASHES)]


def canvas(
    ax: AxesLike,
    count: int,
    size: tuple[float, float],
    *,
    overlay: bool = True,
    columns: int = 3,
    margin: tuple[float, float] = (0, 0),
) -> tuple[Figure, list[Axes]]:
    """The figure and ``count`` axes: new, or the caller's, or one of the caller's for them all.

    ``size`` is that of each panel, and ``margin`` is added to the whole, both in inches.
    """
    if ax is not None:
        axes: list[Any] = given_axes(ax)
        if len(axes) != count and not (overlay and len(axes) == 1):
            allowed = f"one Axes or {count} Axes" if overlay else f"{count} Axes"
            raise ValueError(f"ax must be {allowed}; got {len(axes)}.")
        return axes[0].figure, axes * (count // len(axes))
    require_matplotlib()
    import matplotlib.pyplot as plt

    figure = plt.figure()
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.07)
    columns = grid_columns(count, columns)
    rows = math.ceil(count / columns)
    figure.set_size_inches(size[0] * columns + margin[0], size[1] * rows + margin[1])
    axes = [figure.add_subplot(rows, columns, j + 1) for j in range(count)]
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def grid_columns(count: int, most: int) -> int:
    """The number of columns for ``count`` panels. Four panels make a square."""
    return 2 if count == 4 and most == 3 else min(count, most)


def given_axes(ax: AxesLike) -> list[Axes]:
    return [] if ax is None else list(np.ravel(np.asarray(ax, dtype=object)))


def is_one_axes(ax: AxesLike) -> bool:
    return len(given_axes(ax)) == 1


def lines_drawn(ax: AxesLike) -> int:
    """The number of lines on the caller's first Axes. Further curves take the next styles."""
    return 0 if ax is None else len(given_axes(ax)[0].lines)


def require_matplotlib() -> None:
    try:
        import matplotlib.pyplot  # noqa: F401
    except ImportError:
        raise ImportError(
            "Plots need matplotlib, which semicompreg's 'plot' extra installs."
        ) from None


def plain(text: object, width: int | None = None) -> str:
    """Text with no dollar sign to be read as mathematics, in lines of at most ``width``."""
    lines = str(text).split("\n")
    if width is not None:
        # A NUL stands in for the space in "95% CI)", so that no line breaks there.
        protected = [line.replace("% CI)", "%\0CI)") for line in lines]
        wrapped = [textwrap.fill(line, width, break_on_hyphens=False) for line in protected]
        lines = [line.replace("\0", " ") for line in wrapped]
    return "\n".join(lines).replace("$", r"\$")


def font_points(size: str = "medium") -> float:
    require_matplotlib()
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=size).get_size_in_points()


def text_width(texts: Iterable[str], size: str = "medium", weight: str = "normal") -> float:
    """The width of the widest line of these texts, in points."""
    require_matplotlib()
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size, weight=weight)
    lines = {line for text in texts for line in text.replace(r"\$", "$").split("\n")}
    widths = [
        text_to_path.get_text_width_height_descent(line, font, ismath=False)[0]
        for line in lines
        if line
    ]
    return 1.04 * max(widths, default=0.0)  # hinting widens text on a screen


def write_outside(
    axis: Axes, text: str, at: tuple[float, float], shift: tuple[float, float], **options: Any
) -> None:
    """Text that is moved by ``shift`` points from a place on an edge of the Axes."""
    axis.annotate(
        text, xy=at, xytext=shift, textcoords="offset points", annotation_clip=False, **options
    )


def ratio_scale(axis: Axes, which: Literal["x", "y"]) -> None:
    """A logarithmic axis with plain numbers, as many as there is room for."""
    from matplotlib import ticker

    from semicompreg.reporting._ratio_ticks import RatioLocator, tick_text

    axis.set(**{f"{which}scale": "log"})
    ratio_axis = axis.xaxis if which == "x" else axis.yaxis
    ratio_axis.set_major_locator(RatioLocator())
    ratio_axis.set_major_formatter(lambda value, _: tick_text(value))
    ratio_axis.set_minor_locator(ticker.NullLocator())


def few_ticks(axis: Axes) -> None:
    """Limit the ticks of the horizontal axis, so that their labels do not overlap.

    matplotlib leaves room for only three digits between the ticks of a horizontal axis.
    """
    from matplotlib.ticker import MaxNLocator

    if not isinstance(axis.xaxis.get_major_locator(), MaxNLocator):
        return  # The ticks were chosen already, as they are above numbers at risk.
    low, high = axis.get_xlim()
    short = max(abs(low), abs(high)) < 1e4 and high - low > 0.05
    axis.locator_params(axis="x", nbins=6 if short else 4, steps=[1, 2, 5, 10])


def add_legend(axes: Sequence[Axes], title: str = "", *, reverse: bool = False) -> None:
    """One legend of all that is labelled, outside the axes if the figure can make room for it."""
    from matplotlib.artist import Artist
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    axes = list(dict.fromkeys(axes))
    entries: dict[str, Artist] = {}
    for axis in axes:
        for artist in (*axis.lines, *axis.collections):
            label = str(artist.get_label())
            if not label.startswith(("_child", "_nolegend_")):
                entries.setdefault(label, artist)
    if not entries:
        return
    figure = axes[0].figure.figure
    texts = list(reversed(entries)) if reverse else list(entries)
    handles = [entries[text] for text in texts]
    # matplotlib drops a label that begins with an underscore, so the texts are set afterwards.
    placeholders = ["-"] * len(texts)
    managed = isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine)
    if managed and len(axes) > 1 and axes == figure.axes:
        figure.legends.clear()
        entry_width = text_width(texts) + 5.5 * font_points()
        columns = max(min(len(texts), int(72 * figure.get_figwidth() / entry_width)), 1)
        legend = figure.legend(handles, placeholders, loc="outside lower center", ncols=columns)
    elif managed or reverse or len(texts) > 6:
        columns = math.ceil(len(texts) / _LEGEND_ROWS)
        legend = axes[-1].legend(
            handles, placeholders, loc="upper left", bbox_to_anchor=(1, 1), ncols=columns
        )
    else:
        legend = axes[-1].legend(handles, placeholders, loc="best", fontsize="small")
    title = plain(title, 30 if legend.axes else 70)
    legend.set(frame_on=False, title=title, alignment="left" if len(axes) == 1 else "center")
    for slot, text in zip(legend.get_texts(), texts, strict=True):
        slot.set_text(text)


def legend_width(texts: Sequence[str]) -> float:
    """The inches that a legend takes beside one Axes."""
    columns = math.ceil(len(texts) / _LEGEND_ROWS)
    return (text_width(texts) + 5 * font_points()) / 72 * columns


def add_note(axes: Sequence[Axes], note: str, own_figure: bool, pad: float | None = None) -> None:
    """A line that says who or what is drawn, above the caller's first Axes or our whole figure."""
    figure = axes[0].figure.figure
    earlier_notes = [text for text in figure.texts if text.get_gid() == _NOTE]
    if earlier_notes:
        # Curves are being added to a figure of ours, whose note was about the first ones.
        if earlier_notes[0].get_label() != note:
            figure.suptitle("")
    elif note and own_figure:
        text = plain(note, int(figure.get_figwidth() * 130 / font_points()))
        figure.suptitle(
            text, x=0.01, ha="left", fontsize="small", color=GREY, gid=_NOTE, label=note
        )
    elif note:
        inches = axes[0].get_position().width * figure.get_figwidth()
        text = plain(note, max(int(inches * 130 / font_points()), 20))
        title = "\n".join(filter(None, [text, axes[0].get_title()]))
        axes[0].set_title(title, fontsize="small", pad=pad)
