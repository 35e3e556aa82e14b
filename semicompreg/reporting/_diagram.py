"""The diagram of states. They stand on an ellipse, so that an arrow passes through no other."""

from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.reporting._canvas import (
    GREY,
    AxesLike,
    Figure,
    canvas,
    colour,
    font_points,
    plain,
    text_width,
)

Pairs = Sequence[tuple[int, int]]

#: The points along an arrow at which its count may stand.
_ALONG = np.linspace(0, 1, 101)


def plot_states(
    states: Sequence[str], pairs: Pairs, counts: Sequence[float], counted: str, ax: AxesLike
) -> Figure:
    names, texts = [plain(name, 18) for name in states], [f"{n:,.0f}" for n in counts]
    boxes, tags = _half_sizes(names, 0.7), _half_sizes(texts, 0.2)
    across = max(len(states) * (0.55 * boxes[:, 0].max() + 45), 330) + 3 * len(pairs)
    figure, (axis,) = canvas(ax, 1, ((across + 2 * boxes[:, 0].max()) / 72, 0.75 * across / 72))
    # The units of the data are points, so that the sizes of the texts can be set against them.
    page = 36 * np.array(figure.figure.get_size_inches())
    extent = page - (8, 18) if ax is None else page * axis.get_position().size
    angles = _angles(len(states), pairs)
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    places = 2 * (places - places.min(axis=0)) / np.maximum(np.ptp(places, axis=0), 1e-6) - 1
    places[:, 1] *= len(states) > 2
    two_way = [(target, source) in pairs for source, target in pairs]
    sag = 8 + 0.5 * tags[:, 0].max()
    places *= np.maximum(extent - boxes.max(axis=0) - 4 - (0, sag * any(two_way)), 10)
    style = {"boxstyle": "round,pad=0.6", "facecolor": "#EAF3F9", "edgecolor": colour(0)}
    patches = [
        axis.text(x, y, name, ha="center", va="center", bbox=style).get_bbox_patch()
        for name, (x, y) in zip(names, places, strict=True)
    ]
    bends = 2 * sag * np.array(two_way) / [np.hypot(*(places[a] - places[b])) for a, b in pairs]
    paths = np.array([_path(places[list(p)], b) for p, b in zip(pairs, bends, strict=True)])
    spots = _spots(paths, tags, places, boxes)
    for (source, target), bend, (x, y), text in zip(pairs, bends, spots, texts, strict=True):
        arrow = {"arrowstyle": "-|>", "color": GREY, "connectionstyle": f"arc3,rad={bend}"}
        ends = {"patchA": patches[source], "patchB": patches[target], "mutation_scale": 14}
        axis.annotate("", places[target], places[source], arrowprops=arrow | ends)
        backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
        axis.text(x, y, text, ha="center", va="center", bbox=backing, zorder=4)
    axis.set(xlim=(-extent[0], extent[0]), ylim=(-extent[1], extent[1]))
    axis.set_title(f"States, and the number of {counted} on each arrow", fontsize="medium")
    axis.set_axis_off()
    return figure


def _half_sizes(texts: Sequence[str], pad: float) -> Floats:
    em = font_points()
    sizes = [(text_width([text]), 1.2 * em * len(text.split("\n"))) for text in texts]
    return np.array(sizes) / 2 + pad * em


def _angles(count: int, pairs: Pairs) -> Floats:
    """The order around the ellipse with the fewest crossings, and then the most flow rightwards."""
    flow = [sum((t == j) - (s == j) for s, t in pairs) for j in range(count)]
    ranks = np.argsort(np.argsort(flow, kind="stable"))
    seats = np.pi * ({3: 5 / 6, 4: 3 / 4}.get(count, 1) - 2 * np.arange(count) / count)
    if count > 8:
        return seats[ranks]
    orders = np.array([np.insert(p, ranks.argmin(), 0) for p in permutations(range(1, count))])
    crossings = np.zeros(len(orders))
    for one, other in combinations({tuple(sorted(pair)) for pair in pairs}, 2):
        if len({*one, *other}) == 4:
            low, high = np.sort(orders[:, one], axis=1).T
            inside = [(low < orders[:, end]) & (orders[:, end] < high) for end in other]
            crossings += inside[0] != inside[1]
    ahead = np.cos(seats[orders]) - (2 if count == 3 else 0.3) * np.sin(seats[orders])
    return seats[orders[np.lexsort([-(ahead @ flow).round(9), crossings])[0]]]


def _path(ends: Floats, bend: float) -> Floats:
    """matplotlib's arc3: a quadratic Bezier curve."""
    start, end = ends
    along, t = end - start, _ALONG[:, None]
    control = (start + end) / 2 + bend * np.array([along[1], -along[0]])
    return (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end


def _spots(paths: Floats, tags: Floats, places: Floats, boxes: Floats) -> Floats:
    """For each count, the point of its arrow that is clearest of all else, and near the middle."""

    def gap(points: Floats, centres: Floats, reach: Floats) -> Floats:
        apart = (np.abs(points[:, None] - centres) - reach).max(axis=2)
        return apart.min(axis=1, initial=np.inf)

    fixed = []
    for j, path in enumerate(paths):
        arrows = gap(path, np.delete(paths, j, axis=0).reshape(-1, 2), tags[j])
        heads = gap(path, places, boxes + tags[j] + 10)
        fixed.append(np.minimum(arrows, 8) + 10 * np.minimum(heads, 0) - 4 * abs(_ALONG - 0.5))
    spots = np.full((len(paths), 2), 1e9)
    for _ in range(3):
        for j, path in enumerate(paths):
            others = np.arange(len(paths)) != j
            clear = gap(path, spots[others], tags[others] + tags[j])
            spots[j] = path[np.argmax(fixed[j] + 10 * np.minimum(clear, 4))]
    return spots
