"""Writes combinations.md from the package's table of conflicts. A test keeps the two in step."""

from pathlib import Path

from semicompreg._compatibility import CONFLICTS, Feature

PAGE = Path(__file__).with_name("combinations.md")
OPENING = """\
# What does not go together

Each of these pairs is refused by an error that names the two. Other limits follow the table.

| this | does not go with | why, and what to do |
| --- | --- | --- |
"""
CLOSING = """
Other limits depend on the data, or belong to one model:

- A Cox baseline needs exact times, and says nothing where no one was at risk. It gives no hazard,
  and no risk over a whole lifetime. See [smooth and Cox baselines](flexible.md).
- Whatever needs the rows in memory is refused for [a Dask frame](large-data.md), and after
  `remove_data()`.
- `rounding="auto"` takes the times as exact, with a warning, where it cannot allow for their unit.
  See [preparing data](data.md).
- `strata()`, `offset()`, `tv()` and `onset()` belong to [effects that multiply a hazard](terms.md)
  in continuous time.
- The model of [drop-out](dropout.md) has only the Markov clock.
- With a frailty on the Markov clock, `baseline="cox"` is replaced by smooth baselines.
- With late entry into a later state, a frailty needs `frailty_at="entry"`.
- Pooled and Bayesian results lack some methods of a usual fit, such as `intensities` and
  `contrast`. Their [`estimate`](results.md#any-function-of-a-fit) gives any of those numbers.
- A regularised fit has [no standard errors or tests](risk-model.md).
"""


def named(feature: Feature) -> str:
    """As code, unless it is a phrase."""
    if " " in feature or feature in (Feature.CONSTRAINTS, Feature.CLUSTERS):
        return feature[0].lower() + feature[1:]
    return f"`{feature}`"


def page() -> str:
    rows = []
    for conflict in CONFLICTS:
        features = ", ".join(map(named, conflict.features))
        others = ", ".join(map(named, conflict.others))
        advice = conflict.cure
        if conflict.reason:
            advice = f"{conflict.reason[0].upper()}{conflict.reason[1:]}. {advice}"
        rows.append(f"| {features} | {others} | {advice} |\n")
    return OPENING + "".join(rows) + CLOSING


if __name__ == "__main__":
    PAGE.write_text(page())
