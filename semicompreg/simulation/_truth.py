"""True parameters, named as in a fit, and the design of a simulated cohort."""

from collections.abc import Callable, Hashable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._util._exceptions import DataWarning, check_whole, suggest, warn
from semicompreg._util._types import ArrayLike, Draw, Floats, Frame, Ints, Sampler, Seed
from semicompreg.data.responses._histories import Histories
from semicompreg.frailties._base import make_frailty
from semicompreg.frailties._sampling import draw_frailties
from semicompreg.hazards._base import Baseline, Hazard, Window
from semicompreg.hazards.accelerated._hazard import AcceleratedHazard
from semicompreg.prediction._curves import Curve
from semicompreg.prediction._request import read_time
from semicompreg.prediction._shifted import ShiftedCurve
from semicompreg.simulation._trial import (
    JOINED,
    EventCount,
    as_known_on,
    dates_of_events,
    read_event_count,
)

#: Rows to sample with replacement, or a function of (rng, size) that gives a dict of columns.
PeopleSource = Frame | Callable[[np.random.Generator, int], Frame]
#: A function of (rng, size) that gives a dict of arrays, with a column for each period.
Changing = Callable[[np.random.Generator, int], Mapping[str, ArrayLike]] | None
Batch = Callable[[pd.DataFrame, Floats, Floats], list[pd.DataFrame]]
MAX_SUBJECTS = 10_000_000
MAX_ROWS = 50_000_000
#: The most people who are drawn at once.
_BATCH = 200_000
#: How often the follow-up is made longer, in search of enough events.
_LENGTHENINGS = 10


class Truth:
    """The true parameters. It notes each name that is used, so that a misspelt one is refused."""

    def __init__(self, params: Mapping[str, float] | pd.Series) -> None:
        self._values = {str(name): float(value) for name, value in dict(params).items()}
        self._used: set[str] = set()

    def take(self, prefix: str, names: list[str]) -> Floats:
        """The values of these parameters, all of which must have been given."""
        full = [prefix + name for name in names]
        for name in full:
            if name not in self._values:
                raise ValueError(f"params needs {name}.{suggest(name, self._values)}")
        self._used.update(full)
        return np.array([self._values[name] for name in full])

    def linear(self, prefix: str, columns: Mapping[str, ArrayLike], size: int) -> Floats:
        """The sum over terms that are a column, a product ``a:b``, or a level ``g[T.b]``."""
        total = np.zeros(size)
        for name, value in self._values.items():
            factors = [_factor(part, columns) for part in name.removeprefix(prefix).split(":")]
            known = [factor for factor in factors if factor is not None]
            if name.startswith(prefix) and len(known) == len(factors):
                self._used.add(name)
                total += value * np.prod(np.broadcast_arrays(*known), axis=0)
        return total

    def check_used(self) -> None:
        """Raise an error if any parameter has not been used."""
        unused = sorted(self._values.keys() - self._used)
        if not unused:
            return
        message = (
            f"params has {', '.join(unused)}, which is no parameter of this model and no "
            "column of the covariates."
        )
        if any(mark in name for name in unused for mark in ("(t)", "[t >", "onset()")):
            message += " To draw with tv() or onset(), use a fit's simulate()."
        raise ValueError(message)

    def curve(
        self,
        name: str,
        baseline: Baseline,
        data: pd.DataFrame,
        size: int,
        source: str | None = None,
    ) -> Curve:
        """The true hazard of one transition, for each row of the data.

        ``source`` names another transition, if this one's baseline is proportional to that one's.
        """
        hazard = listed_hazard(baseline)
        working = hazard.to_working(self.take(f"{source or name}.", hazard.names))
        linear = self.linear(f"{name}.", data, size)[:, None]
        added = self.linear(f"{name}.add.", data, size)[:, None]
        if isinstance(hazard, AcceleratedHazard):
            uses = {Feature.ACCELERATED: True, Feature.SHARED_BASELINE: source}
            check_together(in_use(uses | {Feature.ADDITIVE: added.any()}))
            return ShiftedCurve.of(hazard, working, linear[:, 0], np.zeros(size, dtype=int))
        if source:
            linear += self.take(f"{name}.", ["log_ratio"])
        if not added.any():
            added = np.empty((size, 0))
        return Curve(hazard=hazard, params=working, linear=linear, added=added)

    def frailties(
        self,
        frailty: str | Sampler | None,
        size: int,
        rng: np.random.Generator,
        name: str = "log_theta",
    ) -> Floats:
        if callable(frailty):
            return draw(frailty, "frailty", size, rng)
        distribution = make_frailty(frailty)
        theta = 0.0 if distribution is None else np.exp(self.take("", [name])[0])
        return draw_frailties(
            distribution, theta, count=np.zeros(size), cumulative=np.zeros(size), rng=rng
        )


def _factor(text: str, columns: Mapping[str, ArrayLike]) -> Floats | None:
    """The values of a column, or the indicator of a level ``g[T.b]``; None if it is neither."""
    if text in columns:
        return np.asarray(columns[text], dtype=float)
    name, _, ending = text.partition("[T.")
    if not ending or name not in columns:
        return None
    level = ending.removesuffix("]")
    has_level = np.asarray(columns[name]).astype(str) == level
    dtype = getattr(columns[name], "dtype", None)
    declared = getattr(dtype, "categories", ())
    if not has_level.any() and level not in map(str, declared):
        warn(
            f"No one drawn has the level in {text}, so that term has no effect. If that is as "
            "meant, make the column categorical.",
            DataWarning,
        )
    return has_level.astype(float)


def listed_hazard(baseline: Baseline) -> Hazard:
    """The hazard of a baseline that needs no data, since any cuts or knots are listed."""
    settings = baseline._state()
    if baseline._name == "cox":
        raise ValueError(
            "baseline='cox' has no parameters to draw from. Use a fit's simulate(), or give the "
            "hazard as Piecewise(cuts)."
        )
    if any(
        not isinstance(settings[key], tuple)
        for key in settings.keys() & {"cuts", "knots", "bounds"}
    ):
        raise ValueError(
            f"There are no data to place {baseline!r} on. List its cuts or knots, and its bounds."
        )
    first, last = settings.get("bounds", (0.0, 1.0))
    return baseline._hazard(Window(first, last, last))


def draw(option: Draw, name: str, size: int, rng: np.random.Generator) -> Floats:
    """Values from an option that is a number, or a function of (rng, size)."""
    if not (callable(option) or isinstance(option, Real)):
        raise TypeError(f"{name} must be a number, or a function of (rng, size).")
    drawn = option(rng, size) if callable(option) else option
    values = np.broadcast_to(np.asarray(drawn, dtype=float), size)
    if not ((values >= 0) & (values < np.inf)).all():
        raise ValueError(f"{name} must be finite and not negative.")
    return values.copy()


class Cohort:
    """Draws people at the origin, batch by batch, until enough of them enter the study."""

    def __init__(
        self,
        n: int,
        covariates: PeopleSource,
        entry: Draw,
        end: Draw | None,
        follow_up: Draw | None,
        rng: Seed,
        accrual: Draw | None = None,
        analysis_time: float | None = None,
        analysis_events: EventCount = None,
    ) -> None:
        check_whole("n", n, 1, MAX_SUBJECTS)
        has_analysis = analysis_time is not None or analysis_events is not None
        if end is None and follow_up is None and not has_analysis:
            raise ValueError(
                "Give end= or follow_up=, to say when subjects are censored; or for a trial, "
                "analysis_time= or analysis_events=."
            )
        if accrual is not None and not has_analysis:
            raise ValueError("accrual= needs analysis_time= or analysis_events=.")
        self._accrual = 0.0 if has_analysis and accrual is None else accrual
        self._analysis_time = np.inf
        if analysis_time is not None:
            self._analysis_time = read_time(analysis_time, "analysis_time")
        self._events = None if analysis_events is None else read_event_count(analysis_events, n)
        #: No one is followed for longer, while the date of the analysis is still to be found.
        self._horizon = np.inf
        self._n = int(n)
        self._covariates = covariates
        self._entry = entry
        self._end = end
        self._follow_up = follow_up
        self.rng = np.random.default_rng(rng)

    def check_rows(self, per_subject: float) -> None:
        """Refuse a cohort that would be too large with this many rows for each subject."""
        if self._n * per_subject > MAX_ROWS:
            raise ValueError(
                f"n={self._n:,} subjects with {per_subject:,.0f} rows or periods each are more "
                f"than the limit of {MAX_ROWS:,}. Lower n, or use fewer visits or intervals."
            )

    def _people(self, size: int) -> tuple[pd.DataFrame, Floats, Floats]:
        """The covariates of a batch of people, and their times of entry and of censoring."""
        source = self._covariates
        if callable(source):
            frame = pd.DataFrame(source(self.rng, size)).reset_index(drop=True)
        elif source is not None:
            frame = pd.DataFrame(source).sample(
                size, replace=True, random_state=self.rng, ignore_index=True
            )
        else:
            frame = pd.DataFrame(index=range(size))
        if len(frame) != size or frame.isna().any(axis=None):
            raise ValueError("covariates must give as many rows as asked for, with none missing.")
        start = draw(self._entry, "entry", size, self.rng)
        if self._end is None:
            stop = np.full(size, np.inf)
        else:
            stop = draw(self._end, "end", size, self.rng)
        if self._follow_up is not None:
            stop = np.minimum(stop, start + draw(self._follow_up, "follow_up", size, self.rng))
        if self._accrual is None:
            return frame, start, stop
        joined = draw(self._accrual, "accrual", size, self.rng)
        if not callable(self._accrual):
            joined *= self.rng.random(size)
        if joined.max() >= self._analysis_time:
            raise ValueError("analysis_time must be after the end of the accrual.")
        longest = np.minimum(self._analysis_time - joined, self._horizon)
        frame = beside(pd.DataFrame({JOINED: joined}), frame)
        return frame, start, np.minimum(stop, start + longest)

    def refuse_visits(self, visits: object) -> None:
        if visits is not None and self._events is not None:
            raise ValueError("analysis_events= does not go with visits=. Give analysis_time=.")

    def _batch_size(self, wanted: int, drawn: int, entered: int) -> int:
        """How many people to draw next, so that about ``wanted`` more enter.

        While all enter it is exactly that many, so that a design such as equal arms holds.
        """
        if drawn == entered:
            return wanted
        return int(1.1 * wanted * (drawn + 1) / (entered + 1)) + 20

    def _some_of(self, entrants: Ints, wanted: int) -> Ints:
        """That many of the entrants, at random, since the covariates may come in order."""
        return self.rng.choice(entrants, wanted, replace=False)

    def gather(self, batch: Batch) -> list[pd.DataFrame]:
        """The frames of the whole cohort, as they stand at any analysis."""
        if self._events is None:
            return self._all_batches(batch)
        kind, count = self._events
        if self._end is None and self._follow_up is None and self._analysis_time == np.inf:
            self._find_horizon(batch, kind, count)
        first, *others = self._all_batches(batch)
        dates = dates_of_events(first, kind)
        date = float(min(dates[count - 1 : count].min(initial=np.inf), self._analysis_time))
        if date == np.inf or date > self._horizon:
            raise ValueError(
                f"Only {(dates <= self._horizon).sum():,} of the {count:,} analysis_events happen. "
                "Raise n, or give analysis_time= as the latest date."
            )
        first = as_known_on(first, date)
        first.attrs["analysis_time"] = date
        return [first, *(other[other["id"].isin(first["id"])] for other in others)]

    def _find_horizon(self, batch: Batch, kind: Hashable, count: int) -> None:
        """Set a follow-up that is several times what cohorts drawn for the purpose need."""
        self._horizon = 1.0
        for _ in range(_LENGTHENINGS):
            dates = dates_of_events(self._all_batches(batch)[0], kind)
            if len(dates) >= count:
                self._horizon = 10 * max(self._horizon, dates[count - 1])
                return
            self._horizon *= 5

    def _all_batches(self, batch: Batch) -> list[pd.DataFrame]:
        """Call ``batch`` until enough people have entered, and join the frames that it gives.

        ``batch`` takes people's covariates, entries and times of censoring. The ``id`` of its first
        frame has the positions of those who entered. In the result they are numbered from 0.
        """
        batches: list[list[pd.DataFrame]] = []
        entered: list[int] = []
        drawn = 0
        while len(entered) < self._n:
            wanted = self._n - len(entered)
            if drawn > 1000 * (len(entered) + 100):
                raise ValueError("Almost no one is still at risk at entry. Check the times' unit.")
            size = min(self._batch_size(wanted, drawn, len(entered)), _BATCH)
            people, start, stop = self._people(size)
            frames = batch(people, start, stop)
            batches.append([frame.assign(id=frame["id"] + drawn) for frame in frames])
            new = batches[-1][0]["id"].unique()
            self.check_rows(len(frames[0]) / max(len(new), 1))
            if len(new) > wanted:
                new = self._some_of(new, wanted)
            entered += new.tolist()
            drawn += size
        chosen = pd.Index(sorted(entered))
        results = []
        for frame in map(pd.concat, zip(*batches, strict=True)):
            number = chosen.get_indexer(frame["id"])
            results.append(frame.assign(id=number)[number >= 0].reset_index(drop=True))
        return results


def beside(response: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    """One frame of the response and the covariates, which must not share a name."""
    clashes = [name for name in response if name in covariates]
    if clashes:
        raise ValueError(
            f"The simulated data have a column {clashes[0]!r}, so rename that covariate."
        )
    return pd.concat([response, covariates.set_axis(response.index)], axis=1)


def recorded(
    seen: Histories, prevalent: bool, response: pd.DataFrame, people: pd.DataFrame
) -> pd.DataFrame:
    """The id, response and covariates of the people who are at risk at entry."""
    enters = seen.last_healthy > seen.entry
    if prevalent:
        enters |= seen.ill & (seen.exit > seen.entry)
    response.insert(0, "id", response.index)
    return beside(response, people)[enters]


def changing_covariates(
    time_varying: Changing, size: int, count: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """Draw the covariates that change, each as an array of subjects x periods."""
    columns = {} if time_varying is None else dict(time_varying(rng, size))
    if any(np.shape(values) != (size, count) for values in columns.values()):
        raise ValueError(f"time_varying(rng, size) must give a dict of size x {count} arrays.")
    return {name: np.asarray(values) for name, values in columns.items()}
