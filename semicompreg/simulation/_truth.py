"""True parameters, named as in a fit, and the design of a simulated cohort."""

from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataWarning, check_whole, suggest, warn
from semicompreg._util._types import ArrayLike, Draw, Floats, Frame, Ints, Sampler, Seed
from semicompreg.data.responses._histories import Histories
from semicompreg.frailties._base import make_frailty
from semicompreg.frailties._sampling import draw_frailties
from semicompreg.hazards._base import Baseline, Hazard, Window
from semicompreg.prediction._curves import Curve

#: Rows to sample with replacement, or a function of (rng, size) that gives a dict of columns.
PeopleSource = Frame | Callable[[np.random.Generator, int], Frame]
#: A function of (rng, size) that gives a dict of arrays, with a column for each period.
Changing = Callable[[np.random.Generator, int], Mapping[str, ArrayLike]] | None
MAX_SUBJECTS, MAX_ROWS = 10_000_000, 50_000_000
#: The most people who are drawn at once.
_BATCH = 200_000


class Truth:
    """It notes each name that is used, so that one misspelt is not passed over."""

    def __init__(self, params: Mapping[str, float] | pd.Series) -> None:
        self._values = {str(name): float(value) for name, value in dict(params).items()}
        self._used: set[str] = set()

    def take(self, prefix: str, names: list[str]) -> Floats:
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
            found = [factor for factor in factors if factor is not None]
            if name.startswith(prefix) and len(found) == len(factors):
                self._used.add(name)
                total += value * np.prod(np.broadcast_arrays(*found), axis=0)
        return total

    def check_used(self) -> None:
        unused = sorted(self._values.keys() - self._used)
        if unused:
            raise ValueError(
                f"params has {', '.join(unused)}, which is no parameter of this model and no "
                "column of the covariates."
                + " To draw with tv() or onset(), use a fit's simulate()."
                * any(mark in name for name in unused for mark in ("(t)", "[t >", "onset()"))
            )

    def curve(
        self,
        name: str,
        baseline: Baseline,
        data: pd.DataFrame,
        size: int,
        source: str | None = None,
    ) -> Curve:
        """``source`` is the transition whose baseline it is proportional to."""
        hazard = listed_hazard(baseline)
        own = hazard.to_working(self.take(f"{source or name}.", hazard.names))
        linear, added = (
            self.linear(f"{name}.{kind}", data, size)[:, None] for kind in ("", "add.")
        )
        linear += self.take(f"{name}.", ["log_ratio"]) if source else 0.0
        return Curve(hazard, own, linear, added[:, : int(added.any())])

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
        return draw_frailties(distribution, theta, np.zeros(size), np.zeros(size), rng)


def _factor(text: str, columns: Mapping[str, ArrayLike]) -> Floats | None:
    name, _, level = text.partition("[T.")
    if text not in columns and level and name in columns:
        chosen = np.asarray(columns[name]).astype(str) == level.removesuffix("]")
        declared = getattr(getattr(columns[name], "dtype", None), "categories", ())
        if not chosen.any() and level.removesuffix("]") not in map(str, declared):
            warn(
                f"No one drawn has the level in {text}, so that term has no effect. If that is as "
                "meant, make the column categorical.",
                DataWarning,
            )
        return chosen.astype(float)
    return np.asarray(columns[text], dtype=float) if text in columns else None


def listed_hazard(baseline: Baseline) -> Hazard:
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
    """From a number, or a function of (rng, size)."""
    if not (callable(option) or isinstance(option, Real)):
        raise TypeError(f"{name} must be a number, or a function of (rng, size).")
    values = np.broadcast_to(
        np.asarray(option(rng, size) if callable(option) else option, float), size
    )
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
    ) -> None:
        check_whole("n", n, 1, MAX_SUBJECTS)
        if end is None and follow_up is None:
            raise ValueError("Give end= or follow_up=, to say when subjects are censored.")
        self._n, self._covariates, self._times = int(n), covariates, (entry, end, follow_up)
        self.rng = np.random.default_rng(rng)

    def check_rows(self, each: float) -> None:
        """Refuse a cohort that would be too large with this many rows for each subject."""
        if self._n * each > MAX_ROWS:
            raise ValueError(
                f"n={self._n:,} subjects with {each:,.0f} rows or periods each are more than the "
                f"limit of {MAX_ROWS:,}. Lower n, or use fewer visits or intervals."
            )

    def _people(self, size: int) -> tuple[pd.DataFrame, Floats, Floats]:
        source, (entry, end, follow_up) = self._covariates, self._times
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
        start = draw(entry, "entry", size, self.rng)
        stop = np.full(size, np.inf) if end is None else draw(end, "end", size, self.rng)
        if follow_up is not None:
            stop = np.minimum(stop, start + draw(follow_up, "follow_up", size, self.rng))
        return frame, start, stop

    def _batch_size(self, wanted: int, drawn: int, entered: int) -> int:
        """No more than are wanted while all enter, so that a design such as equal arms holds."""
        if drawn == entered:
            return wanted
        return int(1.1 * wanted * (drawn + 1) / (entered + 1)) + 20

    def _some_of(self, entrants: Ints, wanted: int) -> Ints:
        """At random, since the covariates may come in order."""
        return self.rng.choice(entrants, wanted, replace=False)

    def gather(
        self, batch: Callable[[pd.DataFrame, Floats, Floats], list[pd.DataFrame]]
    ) -> list[pd.DataFrame]:
        """``batch`` gives frames whose ``id`` is the position of someone who entered."""
        batches: list[list[pd.DataFrame]] = []
        entered: list[int] = []
        drawn = 0
        while (wanted := self._n - len(entered)) > 0:
            if drawn > 1000 * (len(entered) + 100):
                raise ValueError("Almost no one is still at risk at entry. Check the times' unit.")
            size = min(self._batch_size(wanted, drawn, len(entered)), _BATCH)
            frames = batch(*self._people(size))
            batches.append([frame.assign(id=frame["id"] + drawn) for frame in frames])
            new = batches[-1][0]["id"].unique()
            self.check_rows(len(frames[0]) / max(len(new), 1))
            entered += (new if len(new) <= wanted else self._some_of(new, wanted)).tolist()
            drawn += size
        chosen, results = pd.Index(sorted(entered)), []
        for frame in map(pd.concat, zip(*batches, strict=True)):
            number = chosen.get_indexer(frame["id"])
            results.append(frame.assign(id=number)[number >= 0].reset_index(drop=True))
        return results


def beside(response: pd.DataFrame, covariates: pd.DataFrame) -> pd.DataFrame:
    for name in set(response) & set(covariates):
        raise ValueError(f"The simulated data have a column {name!r}, so rename that covariate.")
    return pd.concat([response, covariates.set_axis(response.index)], axis=1)


def recorded(
    seen: Histories, prevalent: bool, response: pd.DataFrame, people: pd.DataFrame
) -> pd.DataFrame:
    """Those who are at risk at entry."""
    enters = (seen.last_healthy > seen.entry) | (prevalent & seen.ill & (seen.exit > seen.entry))
    response.insert(0, "id", response.index)
    return beside(response, people)[enters]


def changing_covariates(
    time_varying: Changing, size: int, count: int, rng: np.random.Generator
) -> dict[str, Floats]:
    columns = {} if time_varying is None else dict(time_varying(rng, size))
    if any(np.shape(values) != (size, count) for values in columns.values()):
        raise ValueError(f"time_varying(rng, size) must give a dict of size x {count} arrays.")
    return {name: np.asarray(values) for name, values in columns.items()}
