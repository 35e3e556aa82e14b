"""A baseline of the user's own, from one method."""

from abc import abstractmethod
from collections.abc import Mapping
from itertools import combinations, product
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from semicompreg._util._types import Derivatives, Evaluator, Floats, Saved
from semicompreg.hazards._base import Baseline, EventTimes, Hazard, Window
from semicompreg.hazards._log_grid import LogGrid

#: The step of the differences in a parameter.
_STEP = 1e-3
#: Ranges of a starting log hazard over the follow-up.
_MODERATE_RANGE, _ABSURD_RANGE = 5.0, 100.0
#: The limits of the log hazard. The lower is far away, so that a poor start still has a slope.
_LOWEST, _HIGHEST = -1e8, 400.0
#: The times at which a shape is recognised.
_PROBES = np.geomspace(0.01, 10_000, 25)


class CustomBaseline(Baseline):
    """A baseline hazard that you define: exp(``log_rate`` + ``log_shape(t)``).

    Subclass it, with a dict ``parameters`` of names and starting values, and the method
    ``log_shape``. The package adds ``log_rate``, and finds the integrals and the derivatives.
    Covariates multiply the hazard.

    Each parameter must be free to take any value, and a change of 1 in it should move the log
    hazard by about 1. The shape must be smooth: for steps, use ``Piecewise``. To load a saved fit,
    first define the class again. The object's attributes, such as a knot, are saved with the fit.

    Examples
    --------
    >>> import numpy as np
    >>> from semicompreg import CustomBaseline
    >>> class Hump(CustomBaseline):
    ...     parameters = {"log_peak": 0.0}
    ...     def log_shape(self, t, log_peak):
    ...         return np.log(t) - t / np.exp(log_peak)
    """

    _name = "custom"
    parameters: ClassVar[Mapping[str, float]] = {}
    #: The subclasses of each name, latest first.
    _defined: ClassVar[dict[str, list[type["CustomBaseline"]]]] = {}

    def __init_subclass__(cls) -> None:
        if "log_rate" in cls.parameters:
            raise ValueError("Leave log_rate out of parameters. The package adds it.")
        cls._defined.setdefault(cls.__name__, []).insert(0, cls)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self) or vars(other).keys() != vars(self).keys():
            return False
        return all(np.array_equal(value, vars(other)[name]) for name, value in vars(self).items())

    def __hash__(self) -> int:
        return hash(type(self))

    @abstractmethod
    def log_shape(self, t: Floats, /, *args: float, **parameters: float) -> ArrayLike:
        """The log hazard at an array of times above 0, up to a constant."""

    @classmethod
    def _by_name(cls) -> dict[str, dict[str, object]]:
        return {}

    @classmethod
    def _from_settings(cls, settings: Saved) -> Baseline:
        if not settings:
            raise ValueError("For a baseline of your own, subclass CustomBaseline.")
        for kind in cls._defined.get(settings["kind"], []):
            baseline = object.__new__(kind)
            vars(baseline).update(settings["attributes"])
            if list(baseline.parameters) != list(settings["probed_at"]):
                continue
            shape = baseline._probe(settings["probed_at"])
            if np.allclose(shape, settings["shape"], rtol=1e-9, atol=1e-9, equal_nan=True):
                return baseline
        raise ValueError(
            f"This fit has the baseline {settings['kind']}, with the parameters "
            f"{list(settings['probed_at'])}. Define that subclass of CustomBaseline before "
            "loading, with the log_shape that it had in the fit."
        )

    def _state(self) -> Saved:
        """It holds no code, but enough values of the shape to tell if the class has changed."""
        # A starting value is often 0, which would hide its term.
        moved = {name: float(value) + 0.1 for name, value in self.parameters.items()}
        return {
            "name": "custom",
            "kind": type(self).__name__,
            "attributes": dict(vars(self)),
            "probed_at": moved,
            "shape": self._probe(moved).tolist(),
        }

    def _probe(self, parameters: Mapping[str, float]) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self.log_shape(_PROBES, **parameters), dtype=float)

    def _contains(self, other: Baseline) -> bool:
        """A constant hazard is known to be a special case only if the starting values give one."""
        if other._name == "exponential":
            return bool(np.ptp(self._probe(self.parameters)) == 0)
        return other == self

    def _place(self, events: EventTimes, window: Window) -> Baseline:
        with np.errstate(all="ignore"):
            at_start = np.asarray(self.log_shape(events.times, **self.parameters))
        if at_start.shape != events.times.shape or not np.isfinite(at_start).all():
            raise ValueError(
                f"At its starting values, {type(self).__name__}.log_shape must give a finite "
                "number for each time of an event."
            )
        return self

    def _hazard(self, window: Window) -> Hazard:
        return _CustomHazard(self, window)


class _CustomHazard(Hazard):
    """Derivatives are central differences, and integrals are on a grid in log time."""

    singular = is_costly = True

    def __init__(self, baseline: CustomBaseline, window: Window) -> None:
        self._baseline, self._window = baseline, window
        self.names = ["log_rate", *baseline.parameters]
        self.level = np.eye(len(self.names))[0]

    def _log_hazard(self, params: Floats, times: Floats) -> Floats:
        given = dict(zip(self.names[1:], params[1:], strict=True))
        with np.errstate(all="ignore"):
            shape = np.asarray(self._baseline.log_shape(times, **given), dtype=float)
        return np.clip(params[0] + shape, _LOWEST, _HIGHEST)

    def constant(self, rate: float) -> Floats:
        """The starting values, with this mean rate. At any one time their shape may be far off."""
        start = self._usable(np.array([0.0, *self._baseline.parameters.values()]))
        first, last, _ = self._window
        edges = first + (last - first) * np.linspace(0, 1, 201) ** 3
        log_shapes = self._log_hazard(start, (edges[1:] + edges[:-1]) / 2)
        start[0] = np.log(rate) - logsumexp(log_shapes, b=np.diff(edges) / (last - first))
        return start

    def _usable(self, start: Floats) -> Floats:
        """The start; or, if it suits another unit of time, the nearest with a moderate shape."""
        first, last, typical = self._window
        times = np.geomspace(max(first, typical / 4), last, 9)

        def log_range(params: Floats) -> float:
            given = dict(zip(self.names[1:], params[1:], strict=True))
            with np.errstate(all="ignore"):
                return float(np.ptp(np.asarray(self._baseline.log_shape(times, **given))))

        if log_range(start) < _ABSURD_RANGE:
            return start
        for size, direction, sign in product(range(1, 30), np.eye(len(start))[1:], (1, -1)):
            moved: Floats = start + sign * size * direction
            if log_range(moved) < _MODERATE_RANGE:
                return moved
        return start

    def log_rates(self, params: Floats, times: Floats) -> Floats:
        return self._log_hazard(params, times)[None]

    def at(self, times: Floats) -> Evaluator:
        size = len(self.names)
        steps = _STEP * np.eye(size)

        def evaluate(params: Floats) -> Derivatives:
            def moved(step: Floats) -> Floats:
                return self._log_hazard(params + step, times)

            value = self._log_hazard(params, times)
            jacobian, bends = np.ones((size, len(times))), np.zeros((size, len(times)))
            for j in range(1, size):
                far_below, below, above, far_above = (moved(k * steps[j]) for k in (-2, -1, 1, 2))
                jacobian[j] = (8 * (above - below) - (far_above - far_below)) / (12 * _STEP)
                bends[j] = (above - 2 * value + below) / _STEP**2

            def curvature(weights: Floats) -> Floats:
                out = np.diag(bends @ weights)
                for i, j in combinations(range(1, size), 2):
                    both = steps[i] + steps[j]
                    along = (moved(both) - 2 * value + moved(-both)) @ weights / _STEP**2
                    out[i, j] = out[j, i] = (along - out[i, i] - out[j, j]) / 2
                return out

            return Derivatives(value, jacobian, curvature)

        return evaluate

    def over(self, start: Floats, stop: Floats) -> Evaluator:
        grid = LogGrid.over(self._window, self.breaks, stop.max())
        spans, at_nodes = grid.spans(start, stop), self.at(grid.times)

        def evaluate(params: Floats) -> Derivatives:
            log = at_nodes(params)
            # The first derivative, in log_rate, is the integral itself.
            jacobian = (spans @ grid.table((np.exp(log.value) * log.jacobian).T)).T

            def curvature(weights: Floats) -> Floats:
                mass = grid.on_nodes((spans.T @ weights)[:, None])[:, 0] * np.exp(log.value)
                return log.curvature(mass) + (log.jacobian * mass) @ log.jacobian.T

            return Derivatives(jacobian[0].copy(), np.ascontiguousarray(jacobian), curvature)

        return evaluate
