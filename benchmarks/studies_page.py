"""The text and tables of docs/studies.md. The papers' figures are quoted from their tables."""

import numpy as np
import pandas as pd
from designs import SETTINGS

from semicompreg import StudyResults

Studies = dict[str, StudyResults]
#: Mean, mean error, empirical error and coverage, for Weibull and for B-spline baselines.
LEE = {
    "h1.x": ("-0.02, 0.06, 0.06, 95", "-0.05, 0.07, 0.06, 95"),
    "h2.x": ("-0.33, 0.04, 0.04, 95", "-0.36, 0.05, 0.05, 93"),
    "h3.x": ("-0.10, 0.08, 0.08, 95", "-0.13, 0.09, 0.08, 96"),
    "log_theta": ("-1.56, 0.27, 0.27, 99", "-0.97, 0.30, 0.34, 53"),
}
#: The relative bias and the coverage of the additive effect on illness, weighted and at the right end.
KIM = {
    "low": ("-5.5, 95.0", "-10.1, 93.8"),
    "moderate": ("-5.0, 93.8", "-9.4, 91.6"),
    "high": ("-5.3, 94.4", "-8.6, 92.6"),
    "accelerated": ("-6.8, 90.8", "-10.8, 88.6"),
    "decelerated": ("-4.5, 94.6", "-8.7, 93.4"),
    "uniform": ("-5.8, 94.0",),
    "Laplace": ("-3.3, 94.0",),
    "log-gamma": ("-6.7, 92.2",),
}
#: Mean, empirical error and coverage.
ADDITIVE = {
    0.3: [
        "1.023, 0.297, 95.2",
        "1.012, 0.287, 95.5",
        "1.030, 0.336, 94.7",
        "theta: 0.315, 0.168, 86.3",
    ],
    0.8: [
        "1.013, 0.269, 95.4",
        "1.016, 0.291, 93.9",
        "1.029, 0.355, 93.9",
        "theta: 0.779, 0.024, 100",
    ],
}
USUAL = ["truth", "mean", "mean error", "empirical error", "coverage, %"]
CORRECT = {
    "lee": ["Weibull"],
    "lee-truncated": ["origin"],
    **{f"nevo-{name}": ["nearest"] for name in ("null", "simple", "complex")},
    **{f"additive-{theta}": ["Newton"] for theta in ADDITIVE},
    "weissbach": ["closed form"],
    **{f"kim-{name}": ["exact"] for name, figures in KIM.items() if len(figures) > 1},
}


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def percent(row: pd.Series, name: str = "coverage", scale: float = 100) -> str:
    return f"{scale * row[name]:.1f} ± {scale * row[f'{name}_mcse']:.1f}"


def usual(row: pd.Series) -> list[str]:
    return [
        *(f"{row[name]:.3f}" for name in ("truth", "mean", "mean_se", "empirical_se")),
        percent(row),
    ]


def count(study: StudyResults) -> int:
    return study.replicates.index.get_level_values("replicate").nunique()


def spread(coverage: pd.Series) -> str:
    return f"{100 * coverage.min():.1f} to {100 * coverage.max():.1f}"


def overview(studies: Studies) -> str:
    rows = []
    for name, (method,) in CORRECT.items():
        own = studies[name].table.loc[method]
        own = own[own.index.str.contains(".", regex=False)]
        slack = 2 * own.coverage_mcse
        outside = own[(own.coverage + slack < 0.93) | (own.coverage - slack > 0.97)]
        done, planned = count(studies[name]), SETTINGS[name].nrep
        replicates = f"{done:,}" + f" of {planned:,}" * (done < planned)
        missed = ", ".join(f"`{key}` {100 * value:.1f}" for key, value in outside.coverage.items())
        converged = f"{100 * own.converged.min():.1f}"
        rows.append([name, replicates, converged, spread(own.coverage), missed or "none"])
    header = ["setting", "replicates", "converged, %", "coverage of coefficients, %"]
    return table([*header, "beyond 93 to 97% by two errors"], rows)


def lee(studies: Studies) -> str:
    study, methods = studies["lee"], ["Weibull", "B-spline"]
    rows = [
        [method, f"`{name}`", *usual(study.table.loc[method, name]), figures[j]]
        for j, method in enumerate(methods)
        for name, figures in LEE.items()
    ]
    errors = study.replicates.estimate.groupby(["method", "parameter"]).median()
    squared = [
        [label, *(f"{1e4 * errors[method, f'{kind} h{k}']:.2f}" for k in (1, 2, 3))]
        for label, method, kind in (
            *((m, m, "model") for m in methods),
            ("Smoothed Nelson-Aalen", "Weibull", "smoothed"),
        )
    ]
    late = [
        [at, f"`{name}`", *usual(row)]
        for (at, name), row in studies["lee-truncated"].table.iterrows()
    ]
    weibull, spline = (study.table.loc[method, "theta"] for method in methods)
    return f"""## Lee et al.

The design of their Table 1, with 5,000 subjects. The paper does not give its splines; ours are cubic
with one knot. The last column has the paper's mean, mean error, empirical error and coverage.

{table(["baseline", "parameter", *USUAL, "the paper"], rows)}

The profile interval for theta covers {percent(weibull)}% with Weibull baselines and
**{percent(spline)}%** with B-splines, of which {100 * spline.converged:.1f}% converged.

The median integrated squared error of the baseline hazards, times 10,000, over the range of event
times. The smoothed estimate is that of the subjects with x = 0, and knows nothing of the frailty.

{table(["estimate", "h1", "h2", "h3"], squared)}

For heavy truncation we chose theta = 1, entry uniform over 30 years and censoring at 40. The frailty
has its law at the origin, so `frailty_at="entry"`, the paper's equation 9, is then the wrong model.

{table(["`frailty_at`", "parameter", *USUAL], late)}
"""


def kim(studies: Studies) -> str:
    rows = []
    for name, figures in KIM.items():
        study = studies[f"kim-{name}"].table
        for method in study.index.unique("method"):
            row = study.loc[method, "h1.add.z"]
            paper = dict(zip(["weighted", "right"], figures, strict=False)).get(method, "")
            ours = percent(row, "bias", 100 / row.truth), percent(row)
            rows.append(
                [
                    name,
                    method,
                    *ours,
                    paper,
                    spread(study.loc[method].coverage),
                    f"{100 * row.converged:.1f}",
                ]
            )
    header = ["setting", "method", "relative bias, %", "coverage, %", "the paper"]
    return f"""## Kim et al.

200 subjects with 23 visits in a year, at three levels of drop-out. The accelerated and decelerated
sets and the three wrong laws of the log frailty are at the moderate level. The paper omits the rate
of death after illness, for which we chose 0.002. Its Weibull shapes are 1, and we fit exponential
baselines. An illness is also seen when follow-up ends, as the model assumes.

The figures are for the additive effect on illness, the transition that is seen at visits.
The paper's are its relative bias and coverage.

{table([*header, "coverage of all ten, %", "converged, %"], rows)}
"""


def nevo(studies: Studies) -> str:
    names = ["p1.w", "p2.ill", "p2.ill:x", "local.x"]
    rows = [
        [setting, rule, f"`{name}`", *usual(studies[f"nevo-{setting}"].table.loc[rule, name])]
        for setting in ("null", "simple", "complex", "partial")
        for rule in studies[f"nevo-{setting}"].table.index.unique("method")
        for name in names
    ]
    return f"""## Nevo et al.

The paper's settings and figures are in a supplement that we have not used. Its text reports small
biases and coverage near the nominal level. We chose 2,000 subjects, ten intervals, a fixed covariate
x and a time-varying one w, and five B-splines with a penalty of 1. Entry and censoring are at the
ends of intervals, except in "partial", which has the complex dependence and compares the rules.

{table(["dependence", "rule", "parameter", *USUAL], rows)}
"""


def additive(studies: Studies) -> str:
    rows, vanished = [], []
    for theta, figures in ADDITIVE.items():
        own = studies[f"additive-{theta}"].table.loc["Newton"]
        rows += [
            [str(theta), f"`{name}`", *usual(row), paper]
            for (name, row), paper in zip(own.iterrows(), figures, strict=True)
        ]
        vanished.append(f"{100 * own.boundary['log_theta']:.0f}%")
    return f"""## The additive model

300 subjects with effects of 1, as in the paper's Table 1. It does not give its baseline or its
covariate. We chose rates of 1, a binary covariate, and censoring uniform up to time 3. The last column
has the paper's mean, empirical error and coverage.

{table(["theta", "parameter", *USUAL, "the paper"], rows)}

The frailty vanishes in {" and ".join(vanished)} of the fits, which the rows of `log_theta` leave out.
At this size the data say little about theta. Its Wald interval is not to be trusted, and we do not
reproduce the paper's small errors for it.
"""


def weissbach(studies: Studies) -> str:
    own = studies["weissbach"].table.loc["closed form"]
    rates = own.drop(["overall", "adjusted"])
    rows = [
        [name, f"{own['mean'][name]:.2f}", percent(own.loc[name])]
        for name in ("overall", "adjusted")
    ]
    return f"""## Weissbach et al.

The paper has no simulation. We chose 20,000 people who enter in any living state, up to 40 years after
the origin, and are followed for nine. The intervals of the {len(rates)} rates (six transitions in four
bands) cover {spread(rates.coverage)}%, and {100 * np.mean(rates.coverage):.1f}% on average.

At each age a stroke doubles the rate of dementia. The overall ratio shows Simpson's paradox.

{table(["ratio of the two rates", "mean", "intervals that cover 2, %"], rows)}
"""


def page(studies: Studies) -> str:
    head = f"""# The papers' studies

`python benchmarks/studies.py` reruns the simulation studies of the five papers and writes this page.
It takes about an hour and a half of processor time, and resumes if it is interrupted. The designs are in
`benchmarks/designs.py`. Intervals are 95% Wald intervals unless stated, and ± is a Monte Carlo error.

Where the fitted model is the true one:

{overview(studies)}
"""
    return "\n".join([head, *(part(studies) for part in (lee, kim, nevo, additive, weissbach))])
