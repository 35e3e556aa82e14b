"""The default priors, which do not depend on units, and those that the user names.

The density is that of the working parameters, with log theta in place of log(1 + theta). A named
parameter is linear in those, or triangular with a unit diagonal, so no Jacobian is needed.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from semicompreg._util._exceptions import suggest
from semicompreg._util._types import Floats, Quadratic
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._blocks import SUBJECT
from semicompreg.likelihood._equation import Equation
from semicompreg.likelihood._transition import Transition


class PriorDistribution(Protocol):
    def logpdf(self, x: Any) -> Any: ...


#: By parameter: (mean, standard deviation) of a normal, one of SciPy's, or None for a flat prior.
PriorMap = Mapping[str, tuple[float, float] | PriorDistribution | None]
#: The standard deviations of a baseline's overall level, and of each of its working parameters.
_LEVEL, _SHAPE = 2.0, 1.5
_THETA, _LOADING = (float(np.log(0.5)), 1.5), (1.0, 1.0)
_STEP, _TINY = 1e-4, -25.0


class _Named(NamedTuple):
    place: int
    #: From a value to the log density, its slope and its bend.
    density: Callable[[float], tuple[float, float, float]]
    text: str


def _normal(place: int, mean: float, sd: float) -> _Named:
    def density(x: float) -> tuple[float, float, float]:
        return -(((x - mean) / sd) ** 2) / 2, (mean - x) / sd**2, -1 / sd**2

    return _Named(place, density, f"normal, with mean {mean:.3g} and sd {sd:.3g}")


def _read(place: int, name: str, given: Any) -> _Named:
    if given is None:
        return _Named(place, lambda x: (0.0, 0.0, 0.0), "flat")
    if isinstance(given, tuple | list):
        if len(given) != 2 or not (np.isfinite(given).all() and given[1] > 0):
            raise ValueError(f"The prior of {name} must be (mean, sd), with sd above 0.")
        return _normal(place, *given)
    if not (hasattr(given, "logpdf") and hasattr(given, "dist")):
        raise TypeError(
            f"The prior of {name} must be (mean, sd), None, or a frozen distribution such as "
            f"scipy.stats.t(3, 0, 1); got {given!r}."
        )
    if np.isfinite(given.support()).any():
        raise ValueError(
            f"The prior of {name} must allow every real value, as a normal or Student's t does."
            + " For a gamma prior, give its logarithm scipy.stats.loggamma." * ("log_" in name)
        )
    step = _STEP * float(np.diff(given.interval(0.5))[0])

    def density(x: float) -> tuple[float, float, float]:
        below, here, above = given.logpdf(x + step * np.arange(-1, 2))
        return here, (above - below) / (2 * step), (above + below - 2 * here) / step**2

    settings = [
        *(f"{own:.3g}" for own in given.args),
        *(f"{k}={v:.3g}" for k, v in given.kwds.items()),
    ]
    return _Named(place, density, f"{given.dist.name}({', '.join(settings)})")


class Priors:
    def __init__(self, spec: Specification[Equation], given: PriorMap | None) -> None:
        coordinates = self._coordinates = spec.coordinates
        names, given = coordinates.names, {} if given is None else given
        if not isinstance(given, Mapping):
            raise TypeError("prior must be a dict by parameter, as in {'h1.sex': (0, 0.5)}.")
        for name in (name for name in given if name not in names):
            each = [own for own in names if own.partition(".")[2] == name]
            each = each or [own for own in names if own.startswith(f"{name}[")]
            hint = f" Name each of {', '.join(each)}." if each else suggest(str(name), names)
            raise ValueError(f"There is no parameter {name!r}.{hint}")
        self._named = [_read(names.index(name), name, own) for name, own in given.items()]
        self.flat = {name for name, own in given.items() if own is None}
        self._has_given, self._variances = bool(given), coordinates.variances
        usual = {"log_theta": _THETA, SUBJECT: _THETA}
        usual |= dict.fromkeys(coordinates.loadings, _LOADING)
        self._named += [
            _normal(names.index(name), *own)
            for name, own in usual.items()
            if name in names and name not in given
        ]
        #: The usual start, at which the default priors are centred.
        self.centre = np.append(coordinates.start(), np.log(1.5))[: len(names)]
        free = ~np.isin(range(len(names)), [own.place for own in self._named])
        # The default is a standard normal in the working coefficients. Where some are named, the
        # others keep their marginal distribution.
        rows, spread = coordinates.to_user(self.centre).jacobian.T.copy(), np.eye(len(names))
        self._kinds: dict[str, list[str]] = {"baseline": [], "coefficient": [], "mean": []}
        for t in spec.transitions:
            own = np.array([names.index(name) for name in t.baseline_names], dtype=int)
            level = t.hazard.level if isinstance(t, Transition) else np.ones(len(own))
            rows[own] = np.eye(len(names))[own]
            together = _LEVEL**2 * np.outer(level, level)
            spread[np.ix_(own, own)] = _SHAPE**2 * np.eye(len(own)) + together
            self._kinds["baseline"] += [name for name in t.baseline_names if name not in given]
            self._kinds["coefficient"] += [
                name for name in t.coefficient_names if name not in given
            ]
        if "log_frailty_mean" in names and "log_frailty_mean" not in given:
            spread[-2, -2], self._kinds["mean"] = _SHAPE**2, ["log_frailty_mean"]
        # By QR, since the columns of a design may be nearly collinear.
        root = np.linalg.qr((rows[free] @ np.linalg.cholesky(spread)).T, "r")
        self._rows = solve_triangular(root, rows[free], trans="T") if free.any() else rows[free]

    def at(self, working: Floats, bend: bool = True) -> Quadratic:
        """The log density, up to a constant."""
        standard = self._rows @ (working - self.centre)
        value, gradient = -standard @ standard / 2, -standard @ self._rows
        hessian = -self._rows.T @ self._rows if bend else np.zeros((0, 0))
        if self._named:
            params, jacobian, curvature = self._coordinates.to_user(working)
            own = np.zeros((3, len(params)))
            for place, density, _ in self._named:
                own[:, place] = density(params[place])
            value, gradient = value + own[0].sum(), gradient + jacobian @ own[1]
            # A step may land on theta = 0, where the density is 0 but its logarithm is cut short.
            if any(params[j] < _TINY and own[1, j] > 0 for j in self._variances):
                value = -np.inf
            if bend:
                hessian = hessian + (jacobian * own[2]) @ jacobian.T + curvature(own[1])
        return Quadratic(float(value), gradient, hessian)

    def refuse_kinks(self, params: Floats) -> None:
        for place, density, text in self._named:
            # At a kink the bend comes from the differences, and is gone a little way off.
            here = params[place]
            if (bend := -density(here)[2]) <= 0:
                continue
            if bend > 100 * max(abs(density(here + way / np.sqrt(bend))[2]) for way in (-1, 1)):
                raise ValueError(
                    f"The mode of {self._coordinates.names[place]} lies on a kink of its prior, "
                    f"{text}, where a normal approximation is far too narrow. Use fit_mcmc(), or a "
                    "smooth prior such as Student's t."
                )

    def describe(self) -> list[str]:
        names, sentences = self._coordinates.names, []
        other = "other " * self._has_given
        if self._kinds["coefficient"]:
            sentences.append(
                f"the {other}coefficients are normal, with mean 0 and sd 1 for one standard "
                "deviation of a covariate, given the rest"
            )
        if self._kinds["baseline"]:
            sentences.append(
                f"the {other}baseline parameters are normal about a constant at the crude rate, "
                f"with sd {np.hypot(_LEVEL, _SHAPE):g} for its level and {_SHAPE:g} for a shape"
            )
        if self._kinds["mean"]:
            sentences.append(
                f"log_frailty_mean is normal about the least crude rate, with sd {_SHAPE:g}"
            )
        named = [f"{names[own.place]} is {own.text}" for own in self._named]
        return [f"Priors: {'; '.join(named + sentences)}."]
