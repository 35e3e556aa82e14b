"""A baseline of the user's own, from one method."""

from abc import abstractmethod
from collections.abc import Mapping
from itertools import combinations
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from semicompreg._util._types import Derivatives, Evaluator, Floats, Saved
from semicompreg.hazards._base import Baseline, EventTimes, Hazard, Window
from semicompreg.hazards._log_grid import LogGrid

#: The step of the differences in a parameter, and the log hazard at which it is capped.
_STEP, _LARGEST = 1e-3, 400.0


class CustomBaseline(Baseline):
    """A baseline hazard that you define: exp(``log_rate`` + ``log_shape(t)``).

    Subclass it, with a dict ``parameters`` of names and starting values, and the method
    ``log_shape``. The package adds ``log_rate``, and finds the integrals and the derivatives.
    Covariates multiply the hazard.

    Each parameter must be free to take any value, and a change of 1 in it should move the log
    hazard by about 1. The shape must be smooth. To load a saved fit, first define the class again.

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
    #: The latest subclass of each name.
    _defined: ClassVar[dict[str, type["CustomBaseline"]]] = {}

    def __init_subclass__(cls) -> None:
        if "log_rate" in cls.parameters:
            raise ValueError("Leave log_rate out of parameters. The package adds it.")
        cls._defined[cls.__name__] = cls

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
        kind = cls._defined.get(settings["kind"])
        if kind is None or list(kind.parameters) != settings["parameters"]:
            raise ValueError(
                f"This fit has the baseline {settings['kind']}, with the parameters "
                f"{settings['parameters']}. Define that subclass of CustomBaseline before loading."
            )
        return kind()

    def _state(self) -> Saved:
        return {"name": "custom", "kind": type(self).__name__, "parameters": list(self.parameters)}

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
        return np.clip(params[0] + shape, -2 * _LARGEST, _LARGEST)

    def constant(self, rate: float) -> Floats:
        start = np.array([0.0, *self._baseline.parameters.values()])
        start[0] = np.log(rate) - self._log_hazard(start, np.array([self._window.typical]))[0]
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
