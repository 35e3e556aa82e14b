"""Baselines in discrete time: a value for each interval, from a basis with a roughness."""

from dataclasses import asdict, dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from semicompreg._util._types import Floats

MAX_DF = 100


@dataclass(frozen=True)
class PSpline:
    """A smooth baseline for ``LongitudinalBivariate``: B-splines with penalised differences.

    Parameters
    ----------
    df : int
        The number of B-splines. Their knots are equally spaced over the intervals' right ends.
    degree : int
    order : int
        Of the differences that the penalty squares. With 2, a large penalty gives a straight line.
    """

    df: int = 6
    degree: int = 3
    order: int = 2

    def __post_init__(self) -> None:
        whole = all(isinstance(value, Integral) for value in asdict(self).values())
        if not (whole and 0 <= self.degree < self.df <= MAX_DF and 0 < self.order < self.df):
            raise ValueError(
                f"PSpline needs whole numbers with 0 <= degree < df <= {MAX_DF} and 0 < order < "
                f"df; got {self}."
            )


class Trend(NamedTuple):
    title: str
    names: list[str]
    #: Intervals x parameters. Each row sums to 1.
    basis: Floats
    #: The differences that a penalty squares, as rows.
    differences: Floats


def make_trend(form: str | PSpline | None, edges: Floats) -> Trend:
    """The baseline of this form on the partition. None gives one that is fixed at 0."""
    count = len(edges) - 1
    if form == "smooth":
        if count < 3:
            raise ValueError("baseline='smooth' needs a partition with three intervals or more.")
        form = PSpline(min(count + 1, 10))
    if isinstance(form, PSpline):
        if count < 2:
            raise ValueError("A PSpline needs a partition with several intervals.")
        margin = 0.001 * (edges[-1] - edges[1])
        scaled = (edges[1:] - edges[1] + margin) / (edges[-1] - edges[1] + 2 * margin)
        knots = np.arange(-form.degree, form.df + 1) / (form.df - form.degree)
        return Trend(
            title=f"P-spline of degree {form.degree} with {form.df} terms",
            names=[f"spline_{j + 1}" for j in range(form.df)],
            basis=BSpline.design_matrix(scaled, knots, form.degree).toarray(),
            differences=np.diff(np.eye(form.df), form.order, axis=0),
        )
    if form is None:
        return Trend("none", names=[], basis=np.empty((count, 0)), differences=np.empty((0, 0)))
    if form == "constant":
        return Trend(
            "constant", names=["constant"], basis=np.ones((count, 1)), differences=np.empty((0, 1))
        )
    if form != "unstructured":
        raise ValueError(
            f"baseline must be 'unstructured', 'constant', 'smooth' or a PSpline in this model; "
            f"got {form!r}."
        )
    names = [f"interval_{k + 1}" for k in range(count)]
    return Trend(
        form, names=names, basis=np.eye(count), differences=np.diff(np.eye(count), 2, axis=0)
    )
