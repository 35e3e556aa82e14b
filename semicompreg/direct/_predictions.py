"""What the predictions of the regressions on a risk share. Each gives its one quantity."""

from collections.abc import Collection, Hashable
from typing import Any, TypeVar

import pandas as pd

from semicompreg._util._exceptions import Default
from semicompreg._util._types import Floats, Frame, Ints
from semicompreg.data.formula._new_data import code_rows
from semicompreg.data.samples._units import Units
from semicompreg.direct._fitter import DirectFitter
from semicompreg.fitter._predictions import Predictions
from semicompreg.nonparametric._observed import By, Observed
from semicompreg.prediction._population import Changes, Population, choose_population
from semicompreg.prediction._request import Request, read_time

D = TypeVar("D", bound=DirectFitter[Any])
#: Rows times times times parameters in one block of answers.
CELLS = 2_000_000


class DirectPredictions(Predictions[D]):
    def code(self, exog: Frame, formula: bool, changes: Changes) -> tuple[list[Floats], pd.Index]:
        equation = self.fitter.equation
        return code_rows(exog, {equation.name: equation.design}, formula, changes)

    def population(self, exog: Frame, changes: Changes) -> Population:
        spec = self.fitter.spec
        all_alike = spec.sample is None and not self.fitter.equation.design.variables
        return choose_population(spec, exog, changes, self.code, all_alike)

    def check_request(self, request: Request, quantities: Collection[str]) -> None:
        """Refuse any other quantity or history than the one that was modelled."""
        options = self.fitter.options
        cure = "For anything else, fit another regression, or a model of the hazards."
        if not isinstance(request.which, Default) and request.which not in quantities:
            raise ValueError(
                f"This fit predicts only which={next(iter(quantities))!r}, of "
                f"{options['event']!r}; got {request.which!r}. {cure}"
            )
        given = [
            name
            for name in ("onset", "frailty", "entry", "path")
            if getattr(request, name) is not None
        ]
        if request.relative:
            given.append("relative")
        if request.state not in (None, options["state"]):
            given.append("state")
        if read_time(request.start, "start") not in (0, options["start"]):
            given.append("start")
        if names := request.lifetime_options:
            raise ValueError(
                f"{names[0]}= does not go with a regression on the risk itself, which has no "
                "hazards to follow over a lifetime. Fit a model of the hazards."
            )
        if given:
            raise ValueError(
                f"This fit predicts from its own start, at {options['start']:g}, so it takes no "
                f"{given[0]}=. {cure}"
            )

    def observed_stays(self, units: Units, by: By) -> Observed:
        return self.fitter.subjects.observed(units, by)

    def first_state(self, state: Hashable) -> Hashable:
        return self.fitter.options["state"] if state is None else state

    def variables_at(self, rows: Ints, times: Floats) -> Frame:
        return self.fitter.spec.rows.parts[0].frame.iloc[rows]
