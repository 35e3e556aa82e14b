"""Count a case's comparisons, refusals and failures."""

import time
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

#: So many standard errors are allowed. A right number is further off 7 times in a million.
LIMIT = 4.5

#: The one kind of failure that chance can explain: an estimate too many errors from the truth.
MISS = "miss"
#: Something that must hold in every cohort does not.
IDENTITY = "identity"
CRASH = "crash"
#: A refusal did not come, or did not give its reason.
REFUSAL = "refusal"


class Failure(NamedTuple):
    kind: str
    check: str
    message: str

    def __str__(self):
        return f"[{self.kind}] {self.check}: {self.message}"


@dataclass
class Ledger:
    comparisons: int = 0
    refusals: list = field(default_factory=list)
    failures: list = field(default_factory=list)
    seconds: dict = field(default_factory=dict)
    current: str = ""

    @property
    def chance_can_explain(self):
        """Whether there are failures, and all of them are misses."""
        return {failure.kind for failure in self.failures} == {MISS}

    @contextmanager
    def check(self, name):
        """An error is a failure, and ends this check alone."""
        outer, began = self.current, time.process_time()
        self.current = name
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.simplefilter("error", RuntimeWarning)
            try:
                yield
            except Exception as error:
                self.fail(CRASH, f"{type(error).__name__}: {error}")
        self.current = outer
        if not outer:
            self.seconds[name] = time.process_time() - began

    def fail(self, kind, message):
        self.failures.append(Failure(kind, self.current, message))

    def require(self, condition, message, kind=IDENTITY):
        self.comparisons += 1
        if not condition:
            self.fail(kind, message)

    def refuses(self, call, words):
        try:
            call()
        except ValueError as error:
            if all(word in str(error) for word in words):
                self.refusals.append(self.current)
            else:
                self.fail(REFUSAL, f"the refusal does not name {words}: {error}")
        else:
            self.fail(REFUSAL, f"there is no refusal that names {words}")

    def near(self, what, got, right, tolerance):
        """Compare numbers that differ by chance. The tolerance is so many standard errors."""
        self._compare(MISS, what, got, right, tolerance)

    def within(self, what, got, right, tolerance):
        """Compare numbers that must be this close in every cohort."""
        self._compare(IDENTITY, what, got, right, tolerance)

    def same(self, what, got, right, relative=1e-6, absolute=1e-9):
        """Compare two routes to the same numbers, which may both be missing."""
        tolerance = absolute + relative * np.abs(np.asarray(right, float))
        self._compare(IDENTITY, what, got, right, tolerance, missing_agree=True)

    def _compare(self, kind, what, got, right, tolerance, missing_agree=False):
        """Compare by position. A tolerance that is not a number allows nothing."""
        labels = _labels(got)
        got, right, tolerance = (np.asarray(a, float).ravel() for a in (got, right, tolerance))
        if got.size != right.size or not got.size:
            return self.fail(IDENTITY, f"{what} has {got.size} values for {right.size}")
        tolerance = np.broadcast_to(tolerance, got.size)
        with np.errstate(all="ignore"):
            excess = np.abs(got - right) / tolerance
        excess[got == right] = 0
        if missing_agree:
            excess[np.isnan(got) & np.isnan(right)] = 0
        self.comparisons += got.size
        off = ~(excess <= 1)
        if off.any():
            j = excess.argmax()  # which finds a NaN first
            # Chance does not make a value infinite or missing, or an error 0.
            self.fail(
                kind if np.isfinite(excess[j]) else IDENTITY,
                f"{what} {labels[j]} is {got[j]:.5g}, and should be {right[j]:.5g} within "
                f"{tolerance[j]:.2g} ({off.sum()} of {got.size} are off)",
            )


def _labels(values):
    if isinstance(values, pd.DataFrame):
        return [(row, column) for row in values.index for column in values.columns]
    return list(values.index if isinstance(values, pd.Series) else range(np.size(values)))
