"""Whether each arm has subjects like the other's, and how alike the weights make the arms."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError, ExtrapolationWarning, warn
from semicompreg._util._types import Floats, Mask
from semicompreg.data.frames._rows import describe_rows
from semicompreg.treatment._cohort import TreatedCohort
from semicompreg.treatment._propensity import Propensity, named_columns

#: An arm lacks some kind of subject by more than chance if the model expects this many of them.
_EXPECTED = 12
#: A smaller chance of an arm is that of an infinite coefficient.
_IMPOSSIBLE = 1e-6
#: A chance of an arm is slight if it is less than this times the arm's share.
_SLIGHT = 0.05
#: The shares of the subjects who have no counterpart that are refused, and that warn.
_REFUSED, _DOUBTFUL = 0.05, 0.01
#: The shares of an arm's weight in one subject that are refused, and that warn. In a small arm
#: they are usual, so the weight must also be this many times the mean.
_DOMINANT, _HEAVY, _TIMES_THE_MEAN = 0.2, 0.1, 20


class Unmatched(NamedTuple):
    """The subjects who lie beyond all those of an arm."""

    #: Those for whom the arm seems to be closed, and all for whom it is closed or very unlikely.
    excluded: Mask
    everyone: Mask
    #: The columns of the design in which the excluded lie beyond it.
    columns: list[str]


def balanced_columns(cohort: TreatedCohort) -> dict[str, Floats]:
    """The confounders, whether or not the model of the treatment has them."""
    return named_columns(cohort.sides.confounders) | named_columns(cohort.sides.treatment)


def find_unmatched(cohort: TreatedCohort, propensity: Propensity) -> list[Unmatched]:
    """For each arm. It is judged on all the confounders, whichever of them the weights use."""
    columns = balanced_columns(cohort)
    if columns.keys() != named_columns(cohort.sides.treatment).keys():
        propensity = Propensity(columns, cohort.is_treated, cohort.weights)
    return [_unmatched_in(cohort, propensity, arm) for arm in (0, 1)]


def _unmatched_in(cohort: TreatedCohort, propensity: Propensity, arm: int) -> Unmatched:
    inside, chance, units = cohort.arm == arm, propensity.chance(arm), cohort.units

    def is_beyond_chance(rows: Mask) -> bool:
        """Clusters count once each, since all in one may be treated alike."""
        if units.clusters is None:
            return bool(units.counts[rows] @ chance[rows] > _EXPECTED)
        sizes = np.maximum(np.bincount(units.unit[rows]), 1)
        return bool(np.sum(np.bincount(units.unit[rows], chance[rows]) / sizes) > _EXPECTED)

    excluded = chance < _IMPOSSIBLE
    columns = []
    for name, values in balanced_columns(cohort).items():
        for beyond in (values < values[inside].min(), values > values[inside].max()):
            if beyond.any() and (is_beyond_chance(beyond) or chance[beyond].max() < _IMPOSSIBLE):
                excluded |= beyond
                columns.append(name)
    unlikelier = chance < chance[inside].min() * (1 - 1e-9)
    if is_beyond_chance(unlikelier):
        excluded |= unlikelier
    slight = unlikelier & (chance < _SLIGHT * np.average(inside, weights=cohort.weights))
    return Unmatched(excluded, excluded | slight, list(dict.fromkeys(columns)))


def check_overlap(cohort: TreatedCohort, unmatched: list[Unmatched]) -> list[str]:
    """Refuse an effect that rests on subjects with no counterpart, or else caution of them."""
    units = cohort.units
    # Such a share can bias a risk by the largest standard error that the data could give it.
    material = min(0.5 / np.sqrt(units.clusters or units.counts.sum()), _REFUSED)
    cautions = []
    for label, found in zip(cohort.arms, unmatched, strict=True):
        share = np.average(found.everyone, weights=cohort.weights)
        if not share:
            continue
        by = f", who differ in {', '.join(found.columns)}" if found.columns else ""
        rows = describe_rows(found.everyone, cohort.sample.index)
        problem = f"No one with {cohort.treatment} = {label} is like the subjects in {rows}{by}."
        if share > _REFUSED or np.average(found.excluded, weights=cohort.weights) > material:
            raise DataError(
                f"{problem} They are {share:.1%} of the cohort, and the data cannot say what that "
                "arm would do to them. Choose with subset= those who could have had either, and "
                "leave out any term that only predicts the treatment."
            )
        percent = f"{100 * share:.2g}%"
        cautions.append(f"{problem} For them, {percent} of all, the effect is extrapolated.")
        if share > _DOUBTFUL:
            warn(cautions[-1], ExtrapolationWarning)
    return cautions


def overlap_table(
    cohort: TreatedCohort, propensity: Propensity, unmatched: list[Unmatched]
) -> pd.DataFrame:
    rows = []
    for arm in (0, 1):
        inside = cohort.arm == arm
        counts, score = cohort.units.counts[inside], propensity.chance(1)[inside]
        weights = (cohort.weights * propensity.inverse_chance(arm))[inside]
        rows.append(
            {
                "subjects": round(counts.sum()),
                "effective_size": weights.sum() ** 2 / np.sum(weights**2 / counts),
                "lowest_propensity": score.min(),
                "highest_propensity": score.max(),
                "largest_share": np.max(weights / counts) / weights.sum(),
                "unmatched": int(cohort.units.counts @ unmatched[1 - arm].everyone),
            }
        )
    return pd.DataFrame(rows, pd.Index(cohort.arms, name=cohort.treatment))


def check_weights(overlap: pd.DataFrame) -> list[str]:
    """Refuse an arm that rests on so few subjects that its influences misstate its error."""
    advice = (
        "Add curves to treatment_model=, or choose with subset= those who could well have had "
        "either arm. method='g-formula' needs no weights, and shows .overlap and .propensity."
    )
    cautions = []
    for label, arm in overlap.iterrows():
        if arm.largest_share <= max(_HEAVY, _TIMES_THE_MEAN / arm.subjects):
            continue
        problem = (
            f"One subject has {arm.largest_share:.0%} of the weight of those with "
            f"{overlap.index.name} = {label}, so these {arm.subjects:,.0f} count as "
            f"{arm.effective_size:,.0f}."
        )
        if arm.largest_share > _DOMINANT:
            raise DataError(f"{problem} The estimate would rest on that subject. {advice}")
        cautions.append(f"{problem} The intervals may be too narrow. {advice}")
        warn(cautions[-1], ExtrapolationWarning)
    return cautions


def _transformed_variables(cohort: TreatedCohort) -> dict[str, Floats]:
    """The measurements that are only within transforms. A spline's columns tell a reader little."""
    variables = {}
    for design, frame, _ in (cohort.sides.confounders, cohort.sides.treatment):
        factors = design.parsed().factors
        coded = {name for factor in design.levels for name in factors[factor].names}
        for name, column in frame.items():
            is_measured = name not in coded and column.dtype.kind in "iuf" and not column.hasnans
            if is_measured and name not in design.names and column.nunique() > 1:
                variables[str(name)] = column.to_numpy(dtype=float)
    return variables


def balance_table(cohort: TreatedCohort, propensity: Propensity) -> pd.DataFrame:
    """Both standardised differences have one denominator: the arms' pooled unweighted spread."""
    columns = _transformed_variables(cohort) | balanced_columns(cohort)
    values = np.reshape(list(columns.values()), (-1, len(cohort.weights)))
    crude, weighted, variances = [], [], []
    for arm in (0, 1):
        weights = cohort.weights * (cohort.arm == arm)
        crude.append(values @ weights / weights.sum())
        variances.append((values - crude[-1][:, None]) ** 2 @ weights / weights.sum())
        weights = weights * propensity.inverse_chance(arm)
        weighted.append(values @ weights / weights.sum())
    spread = np.sqrt(np.mean(variances, axis=0))
    table = {
        "treated": crude[1],
        "reference": crude[0],
        "std_difference": (crude[1] - crude[0]) / spread,
        "weighted_treated": weighted[1],
        "weighted_reference": weighted[0],
        "weighted_std_difference": (weighted[1] - weighted[0]) / spread,
    }
    return pd.DataFrame(table, pd.Index(list(columns), name="term"))
