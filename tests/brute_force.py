"""The model written out from its definitions and integrated numerically."""

from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import stats

from semicompreg import BSpline, Exponential, Gompertz, Piecewise, RoystonParmar, Weibull

_legendre = cache(leggauss)


def gauss(edges, order=24):
    """Nodes and weights of a composite rule."""
    x, w = _legendre(order)
    pieces = [((a + b + (b - a) * x) / 2, (b - a) * w / 2) for a, b in pairwise(edges)]
    return tuple(np.concatenate(part) for part in zip(*pieces, strict=True))


def cox_de_boor(t, knots, j, degree):
    if degree == 0:
        return 1.0 * ((knots[j] < t) & (t <= knots[j + 1]))
    total = 0.0
    if knots[j + degree] > knots[j]:
        total += (
            (t - knots[j]) / (knots[j + degree] - knots[j]) * cox_de_boor(t, knots, j, degree - 1)
        )
    if knots[j + degree + 1] > knots[j + 1]:
        share = (knots[j + degree + 1] - t) / (knots[j + degree + 1] - knots[j + 1])
        total += share * cox_de_boor(t, knots, j + 1, degree - 1)
    return total


def royston_parmar(form, p, t):
    """The cumulative hazard and the hazard."""
    x, (low, high) = np.log(t), np.log(form.bounds)
    value, slope = p[0] + p[1] * x, p[1]
    for gamma, knot in zip(p[2:], np.log(form.knots), strict=True):
        share = (high - knot) / (high - low)
        for factor, at in ((1, knot), (-share, low), (share - 1, high)):
            value = value + gamma * factor * np.maximum(x - at, 0) ** 3
            slope = slope + gamma * factor * 3 * np.maximum(x - at, 0) ** 2
    return np.exp(value), np.exp(value) * slope / t


def baseline_hazard(form, p, t):
    t = np.asarray(t, dtype=float)
    match form:
        case Exponential():
            return np.exp(p[0]) + 0 * t
        case Weibull():
            return np.exp(p[1] + p[0]) * t ** (np.exp(p[1]) - 1)
        case Gompertz():
            return np.exp(p[0] + p[1] * t)
        case Piecewise():
            return np.exp(p[(t[..., None] > np.array(form.cuts)).sum(axis=-1)])
        case RoystonParmar():
            return royston_parmar(form, p, t)[1]
        case BSpline(degree=degree, bounds=(low, high)):
            knots = [low] * (degree + 1) + list(form.knots) + [high] * (degree + 1)
            t = np.clip(t, low + 1e-13, high)
            return np.exp(sum(c * cox_de_boor(t, knots, j, degree) for j, c in enumerate(p)))


def breaks(form):
    return [x for key in ("cuts", "knots", "bounds") for x in getattr(form, key, ())]


def baseline_cumulative(form, p, start, stop):
    if stop <= start:
        return 0.0
    if isinstance(form, Weibull):
        return np.exp(p[0]) * (stop ** np.exp(p[1]) - start ** np.exp(p[1]))
    if isinstance(form, RoystonParmar):
        return royston_parmar(form, p, stop)[0] - (start and royston_parmar(form, p, start)[0])
    nodes, weights = gauss(sorted({start, stop, *(b for b in breaks(form) if start < b < stop)}))
    return baseline_hazard(form, p, nodes) @ weights


@cache
def frailty_rule(law, theta):
    """Values of u and their probabilities."""
    if law is None:
        return np.ones(1), np.ones(1)
    density = {
        "gamma": stats.gamma(1 / theta, scale=theta),
        "inverse-gaussian": stats.invgauss(theta, scale=1 / theta),
        "lognormal": stats.lognorm(np.sqrt(theta)),
    }[law]
    z, weights = gauss(np.sinh(np.linspace(np.arcsinh(-600), np.arcsinh(45), 300)))
    mass = weights * np.exp(density.logpdf(np.exp(z)) + z)
    return np.exp(z[mass > 1e-280]), mass[mass > 1e-280]


class Subject:
    """One subject's hazards at frailty 1. Covariates are numeric columns."""

    def __init__(self, model, params, row):
        self.forms, self.markov = model.baselines, model.clock == "markov"
        self.baseline, self.risk, self.excess = {}, {}, {}
        for name in self.forms:
            own = {key[3:]: value for key, value in params.items() if key.startswith(name)}
            added = {key[4:]: own.pop(key) for key in list(own) if key.startswith("add.")}
            self.excess[name] = sum(v * row[k] for k, v in added.items())
            self.risk[name] = np.exp(sum(v * row[k] for k, v in own.items() if k in row))
            self.baseline[name] = np.array([v for k, v in own.items() if k not in row])

    def hazard(self, name, t, onset=0.0):
        shift = 0.0 if self.markov else onset
        base = baseline_hazard(self.forms[name], self.baseline[name], t - shift)
        return self.risk[name] * base + self.excess[name]

    def cumulative(self, name, start, stop, onset=0.0):
        shift = 0.0 if self.markov else onset
        base = baseline_cumulative(
            self.forms[name], self.baseline[name], start - shift, stop - shift
        )
        return self.risk[name] * base + self.excess[name] * max(stop - start, 0.0)

    def density(self, u, onset, ill, end, dead):
        """Of a history from time 0, given the frailty; as its logarithm."""
        log = -u * (self.cumulative("h1", 0, onset) + self.cumulative("h2", 0, onset))
        if ill:
            log += np.log(u * self.hazard("h1", onset)) - u * self.cumulative(
                "h3", onset, end, onset
            )
        if dead:
            log += np.log(u * (self.hazard("h3", end, onset) if ill else self.hazard("h2", end)))
        return log


def loglikeobs(model, params, data):
    u, mass = frailty_rule(model.frailty, np.exp(params.get("log_theta", 0.0)))
    values = []
    for _, row in data.iterrows():
        subject = Subject(model, params, row)
        whole = subject.density(u, row.Y1, row.d1, row.Y2, row.d2)
        before = subject.density(u, min(row.Y1, row.L), row.Y1 < row.L, row.L, False)
        if model.frailty_at == "origin":
            values.append(np.log((np.exp(whole) @ mass) / (np.exp(before) @ mass)))
        else:
            values.append(np.log(np.exp(np.minimum(whole - before, 700)) @ mass))
    return np.array(values)


def graded(start, stop, inner=(), depth=1e-13):
    """A rule whose panels shrink towards both ends."""
    ends = np.geomspace(depth, 0.5, 1 - round(np.log10(depth))) * (stop - start)
    inner = [b for b in inner if start < b < stop]
    return gauss(np.unique([start, *(start + ends), *inner, *(stop - ends), stop]), 10)


def visits_given_frailty(model, params, row, u, end, points=None):
    """The probability of a history with visits, from time 0 to the exit or to entry."""
    subject, complete = Subject(model, params, row), end == row.Y2
    lost, dead = complete and "h4" in subject.forms and row.lost, complete and row.d2
    ill = row.d1 and (complete or row.b <= row.L)

    def course(onset, falls_ill):
        left = row.a if lost else onset
        total = subject.cumulative("h1", 0, onset) + subject.cumulative("h2", 0, left)
        rates = [subject.hazard("h4", left)] if lost else []
        if "h4" in subject.forms:
            total += subject.cumulative("h4", 0, left) + subject.cumulative("h5", left, onset)
        if falls_ill:
            rates.append(subject.hazard("h1", onset))
        reached = np.prod(rates) * u ** len(rates) * np.exp(-u * total)
        rest = np.exp(-u * subject.cumulative("h3", onset, end, onset)) if falls_ill else 1.0
        if dead and falls_ill:
            rest = rest * u * subject.hazard("h3", end, onset)
        elif dead:
            rest = u * subject.hazard("h5" if lost else "h2", end)
        return reached, rest

    def over(upper):
        knots = [b for form in subject.forms.values() for b in breaks(form)]
        inner = [*knots, *(end - b for b in knots)]
        nodes, weights = graded(
            row.a, upper, inner, depth=1e-11 if row.a == 0 or upper == end else 0.02
        )
        return sum(w * np.multiply(*course(v, True)) for v, w in zip(nodes, weights, strict=True))

    if ill and row.a == row.b:
        return np.multiply(*course(row.b, True))
    if ill and points is not None and row.a >= row.L:
        pairs = [course(s, True) for s in points if row.a < s <= row.b]
        return sum(f * f * rest for f, rest in pairs) / (sum(f for f, _ in pairs) + 1e-300)
    if ill:
        return over(row.b)
    unseen = row.a < end and (lost or "h4" not in subject.forms)
    return np.multiply(*course(end, False)) + (over(end) if unseen else 0.0)


def visits_loglike(model, params, members, points=None):
    """Of subjects who share one frailty."""
    u, mass = frailty_rule(model.frailty, np.exp(params.get("log_theta", 0.0)))
    u, mass = u[(mass > 1e-15) & (u < 1e4)], mass[(mass > 1e-15) & (u < 1e4)]
    logs = [
        [
            np.log(visits_given_frailty(model, params, row, u, end, points) + 1e-300)
            for end in (row.Y2, row.L)
        ]
        for _, row in members.iterrows()
    ]
    whole, before = np.sum(logs, axis=0)
    if model.frailty_at == "origin":
        return np.log(np.exp(whole) @ mass / (np.exp(before) @ mass))
    return np.log(np.exp(np.where(whole < -600, -np.inf, whole - before)) @ mass)
