"""Draw lives from hazards alone, and count what happens in them.

Continuous time is drawn by thinning, so no cumulative hazard, Laplace transform or quadrature is
needed, and nothing here can share a mistake with the package.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

END = 10.0
#: When ``dose`` can change. Before it, a person has ``first_dose``.
CHANGE = 4.0
NO_MOVE = -1


@dataclass(frozen=True)
class Move:
    name: str
    source: int
    target: int
    baseline: Callable
    since_entered: bool
    log_ratios: dict
    excesses: dict
    #: From the people, the time on its clock and that of entering, to a factor of at most 1.
    fading: Callable = lambda people, clock, entered: 1.0
    #: The power of the frailty in its hazard.
    loading: float = 1.0


@dataclass(frozen=True)
class Process:
    """``states`` are the labels that predictions use, so two states can have the same one."""

    states: list
    moves: list
    params: dict
    frailty: str | None = None
    theta: float = 0.0
    #: If given, the frailty has this mean and is added to the hazards.
    added_mean: float | None = None
    #: In discrete time, the chances of illness and death and their odds ratio.
    chances: Callable | None = None
    #: The variance of each subject's own gamma frailty, v, beside their group's u.
    theta_subject: float = 0.0
    #: Whether each person has a ``lot``, by which some are cured.
    has_cure: bool = False


@dataclass(frozen=True)
class Lives:
    """Stays in states, each person's in order. The last stay of each stops at infinity."""

    size: int
    who: np.ndarray
    state: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    to: np.ndarray

    def at(self, time, field="state"):
        """A field of the stay that each person is in, at one time or at their own."""
        time = np.broadcast_to(time, self.size)[self.who]
        now = (self.start <= time) & (time < self.stop)
        found = np.full(self.size, NO_MOVE, getattr(self, field).dtype)
        found[self.who[now]] = getattr(self, field)[now]
        return found

    def time_in(self, states, start, stop):
        overlap = np.clip(self.stop, start, stop) - np.clip(self.start, start, stop)
        return np.bincount(self.who, overlap * np.isin(self.state, states), self.size)

    def reached(self, states, start, stop):
        """Whether each person moved into one of these states in (start, stop]."""
        moved = np.isin(self.to, states) & (start < self.stop) & (self.stop <= stop)
        return np.bincount(self.who, moved, self.size) > 0


def take(people, rows):
    return {name: column[rows] for name, column in people.items()}


def draw_frailty(process, size, rng):
    theta, mean = process.theta, process.added_mean
    if process.frailty is None:
        return np.full(size, 1.0 if mean is None else 0.0)
    if process.frailty == "gamma":
        return (mean or 1) * rng.gamma(1 / theta, theta, size)
    if process.frailty == "inverse-gaussian":
        return rng.wald(1, 1 / theta, size)
    return rng.lognormal(0, np.sqrt(theta), size)


def draw_subject_frailty(process, size, rng):
    if process.has_cure:
        return {"lot": rng.random(size)}
    theta = process.theta_subject
    return {"v": rng.gamma(1 / theta, theta, size)} if theta else {}


def as_at(people, time):
    return people | {"dose": np.where(time < CHANGE, people["first_dose"], people["dose"])}


def _with_effects(process, move, baseline, people):
    rate = baseline * np.exp(sum(b * people[name] for name, b in move.log_ratios.items()))
    rate = rate + sum(a * people[name] for name, a in move.excesses.items())
    if process.added_mean is not None:
        return rate + people["u"]
    return rate * people["u"] ** move.loading * people.get("v", 1.0)


def hazard(process, move, people, time, entered):
    clock = time - entered if move.since_entered else time
    baseline = move.baseline(clock) * move.fading(people, clock, entered)
    return _with_effects(process, move, baseline, as_at(people, time))


def _next_move(process, state, people, start, entered, rng):
    """Propose moves at a rate that no hazard reaches, and accept each in proportion."""
    moves = [move for move in process.moves if move.source == state]
    stop, to = np.full(len(start), np.inf), np.full(len(start), NO_MOVE)
    if not moves:
        return stop, to
    grid, targets = np.linspace(0, END, 201), np.array([move.target for move in moves])
    ceiling = 1.01 * sum(
        _with_effects(process, move, move.baseline(grid).max(), as_at(people, time))
        for move in moves
        for time in ([0, END] if "dose" in move.log_ratios else [0])
    )
    rows, time = np.arange(len(start)), start
    while len(rows):
        time = time + rng.exponential(size=len(rows)) / np.maximum(ceiling[rows], 1e-300)
        rows, time = rows[time <= END], time[time <= END]
        these = take(people, rows)
        rates = np.cumsum([hazard(process, m, these, time, entered[rows]) for m in moves], axis=0)
        choice = (rates < rng.random(len(rows)) * ceiling[rows]).sum(axis=0)
        moved = choice < len(moves)
        stop[rows[moved]], to[rows[moved]] = time[moved], targets[choice[moved]]
        rows, time = rows[~moved], time[~moved]
    return stop, to


def _in_continuous_time(process, people, state, start, entered, rng):
    who, stays = np.arange(len(state)), []
    while len(who):
        stop, to = np.empty(len(who)), np.empty(len(who), int)
        for code in np.unique(state):
            k = state == code
            stop[k], to[k] = _next_move(
                process, code, take(people, who[k]), start[k], entered[k], rng
            )
        stays.append((who, state, start, stop, to))
        moved = to != NO_MOVE
        who, state, start, entered = who[moved], to[moved], stop[moved], stop[moved]
    return stays


def _chance_of_both(illness, death, odds_ratio):
    """Find by bisection the 2 x 2 table with these margins and this odds ratio."""
    low, high = np.maximum(illness + death - 1, 0), np.minimum(illness, death)
    for _ in range(40):
        both = (low + high) / 2
        over = both * (1 - illness - death + both) > odds_ratio * (illness - both) * (death - both)
        low, high = np.where(over, low, both), np.where(over, both, high)
    return both


#: The points of the partition in discrete time.
POINTS = np.arange(0, END + 1, 2.0)


def _in_discrete_time(process, people, state, start, rng):
    """The states are healthy, ill, dead without illness and dead after it."""
    size = len(state)
    onset, death = np.where(state == 1, start, np.inf), np.full(size, np.inf)
    kinds = {"x": np.array([0, 1, 0, 1]), "dose": np.array([0, 0, 1, 1])}
    for k, left in enumerate(POINTS[:-1]):
        now = as_at(people, left)
        kind = (now["x"] + 2 * now["dose"]).astype(int)
        table = process.chances(k, kinds, ill=0)
        illness, dying, both = (p[kind] for p in (*table[:2], _chance_of_both(*table)))
        alive, ill, draw = (start <= left) & (death > left), onset <= left, rng.random(size)
        falls = alive & ~ill & (draw < illness)
        with_healthy = (draw < both) | ((illness <= draw) & (draw < illness + dying - both))
        dies = alive & np.where(ill, draw < process.chances(k, kinds, ill=1)[1][kind], with_healthy)
        onset[falls] = left + rng.uniform(0.8, 1.0, falls.sum())
        death[dies] = left + rng.uniform(1.0, 1.2, dies.sum())
    who, ill, dead = np.arange(size), np.isfinite(onset), np.isfinite(death)
    first = np.where(ill, 1, np.where(dead, 2, NO_MOVE))
    stays = [
        (state == 0, (who, 0, start, np.minimum(onset, death), first)),
        (ill, (who, 1, onset, death, np.where(dead, 3, NO_MOVE))),
        (dead, (who, 2 + ill, death, np.inf, NO_MOVE)),
    ]
    return [[np.broadcast_to(field, size)[rows] for field in fields] for rows, fields in stays]


def live(process, people, rng, state=0, start=0.0, entered=0.0):
    """The lives of people who at ``start`` have been in ``state`` since ``entered``."""
    size = len(people["u"])
    state, start, entered = (np.broadcast_to(value, size) for value in (state, start, entered))
    if process.chances:
        stays = _in_discrete_time(process, people, state, start, rng)
    else:
        stays = _in_continuous_time(process, people, state, start, entered, rng)
    return Lives(size, *map(np.concatenate, zip(*stays, strict=True)))
