"""Recurrent events for the tests, and their likelihood by adaptive quadrature.

Nothing here calls the package. The hazards are Weibull's, and the parameters have a fit's names.
"""

import numpy as np
import pandas as pd
from scipy import integrate, stats

RECURRENT = "Recurrent(start, stop, event, death)"
TRUTH = {
    "event.log_kappa": -0.2,
    "event.log_alpha": -0.3,
    "event.z": -0.5,
    "event.x": 0.3,
    "death.log_kappa": -2.6,
    "death.log_alpha": 0.3,
    "death.z": 0.4,
    "death.x": 0.2,
    "log_theta": np.log(0.8),
}


def frailty_law(name, theta):
    if name == "gamma":
        return stats.gamma(1 / theta, scale=theta)
    if name == "lognormal":
        return stats.lognorm(np.sqrt(theta))
    return stats.invgauss(theta, scale=1 / theta)


def weibull(params, name, people):
    """Each person's scale, and the shape."""
    linear = sum(params.get(f"{name}.{column}", 0.0) * people[column] for column in ("z", "x"))
    return np.exp(params[f"{name}.log_kappa"] + linear), np.exp(params[f"{name}.log_alpha"])


def lives(params, people, rng, *, end, frailty="gamma", gap_time=False):
    """Each person's time of death; and the person and the time of each event by ``end``."""
    size = len(people["z"])
    u = np.ones(size)
    if frailty:
        u = frailty_law(frailty, np.exp(params["log_theta"])).rvs(size, rng).clip(1e-100)
    scale, shape = weibull(params, "death", people)
    risk = u ** params.get("death.loading", 1.0) * np.asarray(scale)
    death = (rng.exponential(size=size) / risk) ** (1 / shape)
    scale, shape = weibull(params, "event", people)
    risk = u * np.asarray(scale)
    who, now, events = np.arange(size), np.zeros(size), []
    while len(who):
        dose = rng.exponential(size=len(who)) / risk[who]
        now = now + dose ** (1 / shape) if gap_time else (now**shape + dose) ** (1 / shape)
        seen = now < np.minimum(death[who], end)
        who, now = who[seen], now[seen]
        events.append(pd.DataFrame({"id": who, "time": now}))
    return death, pd.concat(events, ignore_index=True)


def recurrences(n=200, seed=0, params=TRUTH, late=False, **options):
    """Rows of follow-up. With ``late``, those who die before their entry are never seen."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"z": rng.integers(2, size=n), "x": rng.normal(size=n)})
    entry = rng.uniform(0, 3, n) * (rng.random(n) < 0.8) * late
    censoring = np.minimum(entry + rng.uniform(1, 8, n), 6)
    death, events = lives(params, people, rng, end=6, **options)
    leaves = np.minimum(death, censoring)
    seen = (events.time > entry[events.id]) & (events.time < leaves[events.id])
    last = pd.DataFrame({"id": range(n), "time": leaves, "death": 1 * (death <= censoring)})
    rows = pd.concat([events[seen].assign(event=1, death=0), last[leaves > entry].assign(event=0)])
    rows = rows.rename(columns={"time": "stop"}).sort_values(["id", "stop"], ignore_index=True)
    rows["start"] = rows.groupby("id").stop.shift().fillna(pd.Series(entry[rows.id]))
    return rows[["id", "start", "stop", "event", "death"]].join(people, on="id")


def log_moment(params, frailty, power, of_events, of_death):
    """log E[u**power exp(-u of_events - u**loading of_death)]."""
    if frailty is None:
        return -of_events - of_death
    theta, loading = np.exp(params["log_theta"]), params.get("death.loading", 1.0)

    def log_integrand(z):
        if frailty == "gamma":  # its density underflows in u where theta is large
            log_density = stats.loggamma.logpdf(z - np.log(theta), 1 / theta)
        else:
            log_density = frailty_law(frailty, theta).logpdf(np.exp(z)) + z
        return log_density + power * z - np.exp(z) * of_events - np.exp(loading * z) * of_death

    z = np.linspace(-40 - 30 * theta * (frailty == "gamma"), 15, 4000 + int(500 * theta))
    logs = log_integrand(z)
    return logs.max() + np.log(integrate.simpson(np.exp(logs - logs.max()), x=z))


def log_likelihoods(params, data, frailty="gamma", gap_time=False, from_origin=True):
    """Each subject's, in the order of their ids."""
    values = []
    for _, rows in data.sort_values("start").groupby("id"):
        start, stop, event, death = rows[["start", "stop", "event", "death"]].to_numpy().T
        zero = np.zeros(len(rows))
        for j in range(1, len(rows) if gap_time else 0):
            zero[j] = start[j] if event[j - 1] else zero[j - 1]
        log_hazards, cumulative = 0.0, []
        for name, ends, origin in (("event", event, zero), ("death", death, 0.0)):
            scale, shape = weibull(params, name, rows)
            scale = scale.to_numpy()
            log_hazards += ends @ np.log(scale * shape * (stop - origin) ** (shape - 1))
            cumulative.append(scale @ ((stop - origin) ** shape - (start - origin) ** shape))
        before = scale[0] * start[0] ** shape * from_origin
        power = event.sum() + params.get("death.loading", 1.0) * death.sum()
        seen = log_moment(params, frailty, power, cumulative[0], cumulative[1] + before)
        values.append(log_hazards + seen - log_moment(params, frailty, 0, 0.0, before))
    return np.array(values)
