"""The text and tables of docs/studies.md. The papers' figures are quoted from their tables."""

import numpy as np
import pandas as pd

from benchmarks.studies.designs import RISKS, SETTINGS
from semicompreg import StudyResults

Studies = dict[str, StudyResults]
#: Mean, mean error, empirical error and coverage, for Weibull and for B-spline baselines.
LEE = {
    "h1.x": ("-0.02, 0.06, 0.06, 95", "-0.05, 0.07, 0.06, 95"),
    "h2.x": ("-0.33, 0.04, 0.04, 95", "-0.36, 0.05, 0.05, 93"),
    "h3.x": ("-0.10, 0.08, 0.08, 95", "-0.13, 0.09, 0.08, 96"),
    "log_theta": ("-1.56, 0.27, 0.27, 99", "-0.97, 0.30, 0.34, 53"),
}
#: With their weights, and at the right end: the relative bias and the coverage of the additive effect
#: on illness, and the relative bias of the frailty variance, all in percent.
KIM = {
    "low": ((-5.5, 95.0, 1016.2), (-10.1, 93.8, 904.5)),
    "moderate": ((-5.0, 93.8, 897.8), (-9.4, 91.6, 815.5)),
    "high": ((-5.3, 94.4, 874.1), (-8.6, 92.6, 771.6)),
    "accelerated": ((-6.8, 90.8, 936.4), (-10.8, 88.6, 734.8)),
    "decelerated": ((-4.5, 94.6, 852.3), (-8.7, 93.4, 705.2)),
    "uniform": ((-5.8, 94.0, 974.2),),
    "Laplace": ((-3.3, 94.0, 926.1),),
    "log-gamma": ((-6.7, 92.2, 928.7),),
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
USUAL = ["truth", "mean", "mean SE", "empirical SE", "coverage, %"]
CORRECT = {
    "lee": ["Weibull"],
    "lee-truncated": ["origin"],
    **{f"nevo-{name}": ["nearest"] for name in ("null", "simple", "complex")},
    **{f"additive-{theta}": ["Newton"] for theta in ADDITIVE},
    "weissbach": ["closed form"],
    **{f"kim-{name}": ["unseen illness"] for name in ("low", "moderate", "high")},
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
        estimates = studies[name].table.loc[method]
        risks = estimates[estimates.index.isin([*RISKS, "stroke", "dementia", "dead"])]
        coefficients = estimates[estimates.index.str.contains(".", regex=False)]
        slack = 2 * coefficients.coverage_mcse
        outside = coefficients[
            (coefficients.coverage + slack < 0.93) | (coefficients.coverage - slack > 0.97)
        ]
        done, planned = count(studies[name]), SETTINGS[name].nrep
        replicates = f"{done:,} of {planned:,}" if done < planned else f"{done:,}"
        missed = ", ".join(f"`{key}` {100 * value:.1f}" for key, value in outside.coverage.items())
        converged = f"{100 * coefficients.converged.min():.1f}"
        rows.append(
            [
                name,
                replicates,
                converged,
                spread(coefficients.coverage),
                missed or "none",
                spread(risks.coverage),
            ]
        )
    header = ["setting", "replicates", "converged, %", "coverage of coefficients, %"]
    return table(
        [*header, "outside 93 to 97% by two Monte Carlo errors", "coverage of predicted risks, %"],
        rows,
    )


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
    zero = [f"{100 * study.table.boundary[method, 'log_theta']:.1f}%" for method in methods]
    return f"""## Lee et al.

The design of their Table 1, with 5,000 subjects. The paper does not give its splines; ours are cubic
with one knot. The last column has the paper's mean, mean SE, empirical SE and coverage.

{table(["baseline", "parameter", *USUAL, "the paper"], rows)}

The rows of `log_theta` are for Wald intervals. They leave out the fits with theta = 0, which are
{zero[0]} with Weibull baselines and {zero[1]} with B-splines. The profile interval, which the summary
shows, leaves out none. It covers {percent(weibull)}% and **{percent(spline)}%**.

The median integrated squared error of the baseline hazards, times 10,000, over the range of event
times. The smoothed estimate is that of the subjects with x = 0, and knows nothing of the frailty.

{table(["estimate", "h1", "h2", "h3"], squared)}

The next design is ours: theta = 1, entry uniform over 30 years and censoring at 40. The frailty
has its distribution at the origin, so `frailty_at="entry"`, the paper's equation 9, is then the wrong model.

{table(["`frailty_at`", "parameter", *USUAL], late)}
"""


def kim(studies: Studies) -> str:
    rows = []
    for name, figures in KIM.items():
        study = studies[f"kim-{name}"]
        for method in study.table.index.unique("method"):
            estimates = study.table.loc[method]
            row = estimates.loc["h1.add.z"]
            paper = dict(zip(["weighted", "right"], figures, strict=False))
            bias, coverage, variance = paper.get(method, (None,) * 3)
            thetas = study.replicates.estimate.xs((method, "theta"), level=("method", "parameter"))
            rows.append(
                [
                    f"{name} ({count(study)})",
                    method,
                    percent(row, "bias", 100 / row.truth) + (f" ({bias})" if bias else ""),
                    percent(row) + (f" ({coverage})" if bias else ""),
                    f"{estimates['mean']['theta']:.3f}"
                    + (f" ({0.01 + variance / 1e4:.3f})" if variance else ""),
                    f"{100 * (thetas == 0).mean():.0f}",
                    spread(estimates.coverage[RISKS]),
                ]
            )
    header = [
        "setting (replicates)",
        "method",
        "relative bias, %",
        "coverage, %",
        "mean frailty variance",
    ]
    return f"""## Kim et al.

As in the paper, 200 subjects have 23 visits in a year, at three levels of drop-out, and an illness is
seen only at a visit. So someone who dies between visits may have been ill unseen. The method "unseen
illness" allows for that, with `unseen_illness=True`. The others take such a person as healthy, as the
paper does: "exact" integrates over a diagnosed onset, "weighted" uses the paper's weights, and "right"
takes the day of diagnosis.

Three choices are ours. The paper omits the rate of death after illness, for which we chose 0.002. Its
Weibull shapes are 1, and we fit exponential baselines. And we run its accelerated and decelerated
effects, and its three wrong distributions of the log frailty, at the moderate level only.

The bias and the coverage are for the additive effect on illness. The true frailty variance is 0.01,
and its mean includes the fits in which it is 0. The paper's figures are in brackets. Both find the
variance too large on average, since an estimate cannot fall below 0.

{table([*header, "fits with variance 0, %", "coverage of predicted risks, %"], rows)}

**We do not reproduce the paper's Table 6**, its analysis of the PAQUID cohort. This comparison is not
part of the script, since those data cannot be distributed here. With the paper's rule for drop-out we
get its counts of subjects. But with its weights, Weibull baselines and a frailty shared by age at entry,
the baseline of drop-out runs to a boundary, and the p-values differ. The paper's are in brackets.

| term | h1 | h2 | h3 | h4 | h5 |
| --- | --- | --- | --- | --- | --- |
| gender, additive | 0.002 (0.063) | <0.001 (<0.001) | 0.003 (0.093) | 0.078 (0.354) | 0.743 (0.062) |
| certificate, multiplicative | 0.026 (0.963) | 0.497 (<0.001) | 0.649 (0.147) | 0.200 (0.754) | 0.171 (0.148) |
"""


def nevo(studies: Studies) -> str:
    names = ["p1.w", "p2.ill", "p2.ill:x", "local.x"]
    rows = [
        [setting, rule, f"`{name}`", *usual(studies[f"nevo-{setting}"].table.loc[rule, name])]
        for setting in ("null", "simple", "complex", "partial")
        for rule in studies[f"nevo-{setting}"].table.index.unique("method")
        for name in names
    ]
    partial = studies["nevo-partial"].table
    risks = [
        [
            rule,
            *(
                f"{partial['mean'][rule, s]:.3f} ({100 * partial.coverage[rule, s]:.0f})"
                for s in RISKS
            ),
        ]
        for rule in partial.index.unique("method")
    ]
    risks.insert(0, ["the truth", *(f"{partial.truth['nearest', s]:.3f}" for s in RISKS)])
    return f"""## Nevo et al.

The paper's settings and figures are in a supplement that we have not used. Its text reports small
biases and coverage near the nominal level. So these designs are ours: 2,000 subjects, ten intervals, a fixed covariate
x and a time-varying one w, and five B-splines with a penalty of 1. Entry and censoring are at the
ends of intervals, except in "partial", which has the complex dependence and compares the rules.

{table(["dependence", "rule", "parameter", *USUAL], rows)}

The rules hardly move the coefficients, but they do move absolute risks. These are the mean predictions
for time 6 in "partial", with the coverage of their intervals in percent. How far each rule is off
depends on how much entry and censoring fall inside intervals.

{table(["rule", *(f"`{name}`" for name in RISKS)], risks)}
"""


def additive(studies: Studies) -> str:
    rows, vanished, covered = [], [], []
    for theta, figures in ADDITIVE.items():
        estimates = studies[f"additive-{theta}"].table.loc["Newton"]
        rows += [
            [str(theta), f"`{name}`", *usual(estimates.loc[name]), paper]
            for name, paper in zip(["h1.x", "h2.x", "h3.x", "log_theta"], figures, strict=True)
        ]
        covered.append(f"**{percent(estimates.loc['theta'])}%**")
        vanished.append(f"{100 * estimates.boundary['log_theta']:.0f}%")
    return f"""## The additive model

300 subjects with effects of 1, as in the paper's Table 1. It does not give its baseline or its
covariate. We chose rates of 1, a binary covariate, and censoring uniform up to time 3. The last column
has the paper's mean, empirical SE and coverage.

{table(["theta", "parameter", *USUAL, "the paper"], rows)}

The frailty vanishes in {" and ".join(vanished)} of the fits, which the rows of `log_theta` leave out.
At this size the data say little about theta. Those rows are for its Wald interval, which is not to be
trusted, and we do not reproduce the paper's small standard errors. The profile interval, which the
summary shows, leaves out no fit. It covers {" and ".join(covered)}.
"""


def weissbach(studies: Studies) -> str:
    estimates = studies["weissbach"].table.loc["closed form"]
    rates = estimates.drop(["overall", "adjusted"])
    rows = [
        [name, f"{estimates['mean'][name]:.2f}", percent(estimates.loc[name])]
        for name in ("overall", "adjusted")
    ]
    return f"""## Weissbach et al.

The paper has no simulation, so this design is ours. 20,000 people enter in any living state, up to 40 years after
the origin, and are followed for nine. The intervals of the {len(rates)} rates (six transitions in four
bands) cover {spread(rates.coverage)}%, and {100 * np.mean(rates.coverage):.1f}% on average.

At each age a stroke doubles the rate of dementia. The overall ratio shows Simpson's paradox.

{table(["ratio of the two rates", "mean", "intervals that cover 2, %"], rows)}
"""


def page(studies: Studies) -> str:
    head = f"""# The papers' studies

`python -m benchmarks.studies.papers` reruns the simulation studies of the five papers and writes this page.
It takes about two hours of processor time, and resumes if it is interrupted. The designs are in
`benchmarks/studies/designs.py`. Intervals are 95% Wald intervals unless stated. SE is a standard error, and ± is a
Monte Carlo error.

In this table the fitted model is the true one. The predicted risks are the probabilities of each state,
for one person at one time.

{overview(studies)}
"""
    return "\n".join([head, *(part(studies) for part in (lee, kim, nevo, additive, weissbach))])
