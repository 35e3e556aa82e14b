"""The results' checks of fit, and their non-parametric companions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from semicompreg._exceptions import check_choice
from semicompreg._machine import blockwise
from semicompreg.data._columns import tidy
from semicompreg.inference._descriptive import aalen_johansen_of, nelson_aalen_of, outcome_table_of
from semicompreg.inference._schoenfeld import TRANSFORMS, ProportionalHazardsTest, check_transition
from semicompreg.inference.prediction._prediction import Prediction
from semicompreg.results._core import CoreResults

By = str | Sequence[str] | None


class Residuals(CoreResults):
    def _grouping(self, by: By) -> pd.DataFrame:
        sample = self.model._rows
        names = [by] if isinstance(by, str) else by or []
        coded = {name: column for part in sample.parts for name, column in part.frame.items()}
        columns = {
            name: (
                coded[name] if name in coded else tidy(sample.column(name, name), name, "text", [])
            ).array
            for name in names
        }
        return pd.DataFrame(columns, index=np.arange(len(sample.rows)))

    def test_proportional_hazards(self, transform: str = "km") -> ProportionalHazardsTest:
        """Score tests of whether each term's effect drifts with time, as in R's ``cox.zph``.

        Each transition gets a Cox model of its own, on its own clock and with Efron's rule for
        ties, so the test does not depend on the fitted baseline. Nor does it allow for frailty,
        under which an effect seems to fade with time even if it is constant at equal frailty.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The function of time that the effect is tested against; "km" is one minus the
            Kaplan-Meier estimate.
        """
        check_choice("transform", transform, TRANSFORMS)
        model, sample = self.model, self.model._rows
        if model._weighted:
            raise ValueError(
                "The score test is not valid with sampling weights. Refit without them."
            )
        if not self.df_model:
            raise ValueError("The model has no covariates to test.")
        model._warn_if_imputed()
        tests: dict[str, Any] = {}
        paths, residuals, counts = model._observed, {}, {}
        scale = max(transition.window.last for transition in model._transitions)
        for transition, part, spells, events in zip(
            model._transitions, sample.parts, paths.spells, paths.events, strict=True
        ):
            if not transition.design.names:
                continue
            with blockwise():
                found, rows, times, values = check_transition(
                    transition, part.matrix, spells, events, sample.counts, transform, scale
                )
            tests |= found
            counts[transition.name] = sample.counts[rows]
            labels = [sample.index[rows].to_flat_index(), times]
            index = pd.MultiIndex.from_arrays(labels, names=["row", "time"])
            residuals[transition.name] = pd.DataFrame(values, index, transition.coefficient_names)
        table = pd.DataFrame(list(tests.values()), list(tests), ["statistic", "df", "pvalue"])
        return ProportionalHazardsTest(table, residuals, counts)

    @property
    @blockwise()
    def resid_martingale(self) -> pd.DataFrame:
        """For each row and transition, the events seen less those expected since entry.

        The expectation is at the subject's predicted frailty. It is 0 for one never at risk.
        """
        model, sample, params = self.model, self.model._rows, self._estimate.params
        model._warn_if_imputed()
        frailty, working = model._posterior_frailty(params)[0], model._working(params)
        frailty = frailty if sample.groups is None else frailty[sample.groups.codes]
        paths, size, columns = model._observed, len(sample.rows), {}
        for k, (name, where) in enumerate(
            zip(model._routes, model._coordinates.slices, strict=True)
        ):
            spells, seen = paths.spells[k], np.bincount(paths.events[k].row, minlength=size)
            expected = model._expected_events(k, working[where], spells, frailty[spells.row])
            columns[name] = seen - np.bincount(spells.row, expected, size)
        return pd.DataFrame(columns, sample.index)


class Companions(Residuals):
    def aalen_johansen(
        self, times: Any = None, *, start: float = 0, state: str = "healthy", by: By = None
    ) -> Prediction:
        """``semicompreg.aalen_johansen`` on the rows of the fit, grouped by the columns ``by``."""
        return aalen_johansen_of(self.model._rows, self._grouping(by), times, start, state)

    def nelson_aalen(self, times: Any = None, *, start: float = 0, by: By = None) -> Prediction:
        """``semicompreg.nelson_aalen`` on the rows of the fit, with its clock."""
        model = self.model
        return nelson_aalen_of(model._rows, self._grouping(by), times, model.clock, start=start)

    def smoothed_hazards(
        self, times: Any = None, *, bandwidth: float | None = None, by: By = None
    ) -> Prediction:
        """``semicompreg.smoothed_hazards`` on the rows of the fit, with its clock."""
        sample, clock = self.model._rows, self.model.clock
        return nelson_aalen_of(
            sample, self._grouping(by), times, clock, smooth=True, bandwidth=bandwidth
        )

    def outcome_table(self, by: By = None) -> pd.DataFrame:
        """``semicompreg.outcome_table`` on the rows of the fit.

        By default it is by each of the model's variables that has at most ten values.
        """
        if by is None:
            frames = [part.frame for part in self.model._rows.parts]
            by = [name for f in frames for name, column in f.items() if column.nunique() <= 10]
        return outcome_table_of(self.model._rows, self._grouping(by))
