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
from semicompreg.likelihood._blocks import SUBJECT, with_theta
from semicompreg.likelihood._equation import Equation
from semicompreg.likelihood._transition import Transition


class PriorDistribution(Protocol):
    def logpdf(self, x: Any) -> Any: ...


#: By parameter: (mean, standard deviation) of a normal, one of SciPy's, or None for a flat prior.
PriorMap = Mapping[str, tuple[float, float] | PriorDistribution | None]
#: The standard deviations of a baseline's overall level, and of each of its working parameters.
_LEVEL, _SHAPE = 2.0, 1.5
#: The mean and standard deviation of the default priors of a log variance, and of a loading.
_THETA = float(np.log(0.5)), 1.5
_LOADING = 1.0, 1.0
#: The step of a density's differences, as a share of its interquartile range.
_STEP = 1e-4
#: A log variance below this stands for a variance of 0.
_TINY = -25.0


class _Named(NamedTuple):
    """The prior of one parameter."""

    place: int
    #: From a value to the log density, and its first two derivatives.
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
        message = (
            f"The prior of {name} must allow every real value, as a normal or Student's t does."
        )
        if "log_" in name:
            message += " For a gamma prior, give its logarithm scipy.stats.loggamma."
        raise ValueError(message)
    step = _STEP * float(np.diff(given.interval(0.5))[0])

    def density(x: float) -> tuple[float, float, float]:
        below, here, above = given.logpdf(x + step * np.arange(-1, 2))
        return here, (above - below) / (2 * step), (above + below - 2 * here) / step**2

    settings = [f"{value:.3g}" for value in given.args]
    settings += [f"{keyword}={value:.3g}" for keyword, value in given.kwds.items()]
    return _Named(place, density, f"{given.dist.name}({', '.join(settings)})")


def _check_name(name: str, names: list[str]) -> None:
    """Refuse a name that is no parameter's, with the parameters that may have been meant."""
    if name in names:
        return
    meant = [known for known in names if known.partition(".")[2] == name]
    if not meant:
        meant = [known for known in names if known.startswith(f"{name}[")]
    hint = f" Name each of {', '.join(meant)}." if meant else suggest(str(name), names)
    raise ValueError(f"There is no parameter {name!r}.{hint}")


class Priors:
    def __init__(self, spec: Specification[Equation], given: PriorMap | None) -> None:
        coordinates = self._coordinates = spec.coordinates
        names = coordinates.names
        if given is None:
            given = {}
        if not isinstance(given, Mapping):
            raise TypeError("prior must be a dict by parameter, as in {'h1.sex': (0, 0.5)}.")
        for name in given:
            _check_name(name, names)
        self._named = [_read(names.index(name), name, prior) for name, prior in given.items()]
        self.flat = {name for name, prior in given.items() if prior is None}
        self._has_given = bool(given)
        self._variances = coordinates.variances
        usual = {"log_theta": _THETA, SUBJECT: _THETA}
        usual |= dict.fromkeys(coordinates.loadings, _LOADING)
        for name, (mean, sd) in usual.items():
            if name in names and name not in given:
                self._named.append(_normal(names.index(name), mean, sd))
        #: The usual start, at which the default priors are centred.
        self.centre = with_theta(coordinates.start(), np.log(1.5))[: len(names)]
        free = ~np.isin(range(len(names)), [prior.place for prior in self._named])
        # The default is a standard normal in the working coefficients. Where some are named, the
        # others keep their marginal distribution.
        rows = coordinates.to_user(self.centre).jacobian.T.copy()
        spread = np.eye(len(names))
        #: The kinds of parameter of which some have the default prior.
        self._defaults: set[str] = set()
        for transition in spec.transitions:
            places = np.array([names.index(name) for name in transition.baseline_names], dtype=int)
            if isinstance(transition, Transition):
                level = transition.hazard.level
            else:
                level = np.ones(len(places))
            rows[places] = np.eye(len(names))[places]
            together = _LEVEL**2 * np.outer(level, level)
            spread[np.ix_(places, places)] = _SHAPE**2 * np.eye(len(places)) + together
            if any(name not in given for name in transition.baseline_names):
                self._defaults.add("baseline")
            if any(name not in given for name in transition.coefficient_names):
                self._defaults.add("coefficient")
        if "log_frailty_mean" in names and "log_frailty_mean" not in given:
            place = names.index("log_frailty_mean")
            spread[place, place] = _SHAPE**2
            self._defaults.add("mean")
        # By QR, since the columns of a design may be nearly collinear.
        root = np.linalg.qr((rows[free] @ np.linalg.cholesky(spread)).T, "r")
        self._rows = solve_triangular(root, rows[free], trans="T") if free.any() else rows[free]

    def at(self, working: Floats, bend: bool = True) -> Quadratic:
        """The log density, up to a constant. Without ``bend`` its Hessian is left empty."""
        standard = self._rows @ (working - self.centre)
        value = -standard @ standard / 2
        gradient = -standard @ self._rows
        hessian = -self._rows.T @ self._rows if bend else np.zeros((0, 0))
        if self._named:
            params, jacobian, curvature = self._coordinates.to_user(working)
            logs, slopes, bends = np.zeros((3, len(params)))
            for place, density, _ in self._named:
                logs[place], slopes[place], bends[place] = density(params[place])
            value = value + logs.sum()
            gradient = gradient + jacobian @ slopes
            # A step may land on theta = 0, where the density is 0 but its logarithm is cut short.
            if any(params[j] < _TINY and slopes[j] > 0 for j in self._variances):
                value = -np.inf
            if bend:
                hessian = hessian + (jacobian * bends) @ jacobian.T + curvature(slopes)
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
        names = self._coordinates.names
        other = "other " if self._has_given else ""
        sentences = []
        if "coefficient" in self._defaults:
            sentences.append(
                f"the {other}coefficients are normal, with mean 0 and sd 1 for one standard "
                "deviation of a covariate, given the rest"
            )
        if "baseline" in self._defaults:
            sentences.append(
                f"the {other}baseline parameters are normal about a constant at the crude rate, "
                f"with sd {np.hypot(_LEVEL, _SHAPE):g} for its level and {_SHAPE:g} for a shape"
            )
        if "mean" in self._defaults:
            sentences.append(
                f"log_frailty_mean is normal about the least crude rate, with sd {_SHAPE:g}"
            )
        named = [f"{names[prior.place]} is {prior.text}" for prior in self._named]
        return [f"Priors: {'; '.join(named + sentences)}."]
