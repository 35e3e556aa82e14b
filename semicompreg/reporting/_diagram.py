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
    """Draw a box for each state, and an arrow with its count for each pair of states."""
    names = [plain(name, 18) for name in states]
    texts = [f"{count:,.0f}" for count in counts]
    boxes = _half_sizes(names, pad=0.7)
    tags = _half_sizes(texts, pad=0.2)
    across = max(len(states) * (0.55 * boxes[:, 0].max() + 45), 330) + 3 * len(pairs)
    inches = ((across + 2 * boxes[:, 0].max()) / 72, 0.75 * across / 72)
    figure, (axis,) = canvas(ax, 1, inches)
    # The units of the data are points, so that the sizes of the texts can be set against them.
    half_page = 36 * np.array(figure.figure.get_size_inches())
    extent = half_page - (8, 18) if ax is None else half_page * axis.get_position().size
    # The two arrows of a pair that goes both ways curve apart, each by this many points.
    two_way = [(target, source) in pairs for source, target in pairs]
    sag = 8 + 0.5 * tags[:, 0].max()
    reach = extent - boxes.max(axis=0) - 4
    if any(two_way):
        reach[1] -= sag
    places = _unit_places(len(states), pairs) * np.maximum(reach, 10)
    style = {"boxstyle": "round,pad=0.6", "facecolor": "#EAF3F9", "edgecolor": colour(0)}
    patches = [
        axis.text(x, y, name, ha="center", va="center", bbox=style).get_bbox_patch()
        for name, (x, y) in zip(names, places, strict=True)
    ]
    lengths = [np.hypot(*(places[source] - places[target])) for source, target in pairs]
    bends = 2 * sag * np.array(two_way) / lengths
    paths = np.array(
        [_path(places[list(pair)], bend) for pair, bend in zip(pairs, bends, strict=True)]
    )
    spots = _spots(paths, tags, places, boxes)
    for (source, target), bend, (x, y), text in zip(pairs, bends, spots, texts, strict=True):
        arrow = {"arrowstyle": "-|>", "color": GREY, "connectionstyle": f"arc3,rad={bend}"}
        ends = {"patchA": patches[source], "patchB": patches[target], "mutation_scale": 14}
        axis.annotate("", xy=places[target], xytext=places[source], arrowprops=arrow | ends)
        backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
        axis.text(x, y, text, ha="center", va="center", bbox=backing, zorder=4)
    axis.set(xlim=(-extent[0], extent[0]), ylim=(-extent[1], extent[1]))
    axis.set_title(f"States, and the number of {counted} on each arrow", fontsize="medium")
    axis.set_axis_off()
    return figure


def _half_sizes(texts: Sequence[str], pad: float) -> Floats:
    """Half the width and half the height of each text's box, in points."""
    em = font_points()
    sizes = [(text_width([text]), 1.2 * em * len(text.split("\n"))) for text in texts]
    return np.array(sizes) / 2 + pad * em


def _unit_places(count: int, pairs: Pairs) -> Floats:
    """The coordinates of the states, scaled to run from -1 to 1. Two states are level."""
    angles = _angles(count, pairs)
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    places = 2 * (places - places.min(axis=0)) / np.maximum(np.ptp(places, axis=0), 1e-6) - 1
    if count <= 2:
        places[:, 1] = 0.0
    return places


def _angles(count: int, pairs: Pairs) -> Floats:
    """Each state's angle, in the order with the fewest crossings and then most flow rightwards."""
    # The arrows into each state, less those out of it.
    flow = [sum((target == j) - (source == j) for source, target in pairs) for j in range(count)]
    ranks = np.argsort(np.argsort(flow, kind="stable"))
    first_seat = {3: 5 / 6, 4: 3 / 4}.get(count, 1)
    seats = np.pi * (first_seat - 2 * np.arange(count) / count)
    if count > 8:  # too many orders to try
        return seats[ranks]
    # The state with the most outflow takes the first seat, on the left.
    orders = np.array(
        [np.insert(others, ranks.argmin(), 0) for others in permutations(range(1, count))]
    )
    crossings = np.zeros(len(orders))
    for one, other in combinations({tuple(sorted(pair)) for pair in pairs}, 2):
        if len({*one, *other}) == 4:
            low, high = np.sort(orders[:, one], axis=1).T
            inside = [(low < orders[:, end]) & (orders[:, end] < high) for end in other]
            crossings += inside[0] != inside[1]
    ahead = np.cos(seats[orders]) - (2 if count == 3 else 0.3) * np.sin(seats[orders])
    best = np.lexsort([-(ahead @ flow).round(9), crossings])[0]
    return seats[orders[best]]


def _path(ends: Floats, bend: float) -> Floats:
    """The points along an arrow, which is matplotlib's arc3: a quadratic Bezier curve."""
    start, end = ends
    along = end - start
    t = _ALONG[:, None]
    control = (start + end) / 2 + bend * np.array([along[1], -along[0]])
    return (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end


def _spots(paths: Floats, tags: Floats, places: Floats, boxes: Floats) -> Floats:
    """For each count, the point of its arrow that is clearest of all else, and near the middle."""

    def gap(points: Floats, centres: Floats, reach: Floats) -> Floats:
        """Each point's distance from the nearest of some boxes. It is negative inside one."""
        apart = (np.abs(points[:, None] - centres) - reach).max(axis=2)
        return apart.min(axis=1, initial=np.inf)

    scores = []
    for j, path in enumerate(paths):
        arrows = gap(path, np.delete(paths, j, axis=0).reshape(-1, 2), tags[j])
        heads = gap(path, places, boxes + tags[j] + 10)
        scores.append(np.minimum(arrows, 8) + 10 * np.minimum(heads, 0) - 4 * abs(_ALONG - 0.5))
    # The counts start far away, and then move in turn to keep clear of each other.
    spots = np.full((len(paths), 2), 1e9)
    for _ in range(3):
        for j, path in enumerate(paths):
            others = np.arange(len(paths)) != j
            clear = gap(path, spots[others], tags[others] + tags[j])
            spots[j] = path[np.argmax(scores[j] + 10 * np.minimum(clear, 4))]
    return spots
