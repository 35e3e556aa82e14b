"""A transition's design when it has an additive part as well."""

from collections.abc import Hashable, Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._types import Floats, Frame, Saved
from semicompreg.data.formula._context import without_learnt_data, without_user_objects
from semicompreg.data.formula._covariates import Part
from semicompreg.data.formula._design import Design
from semicompreg.data.formula._specials import refuse_specials
from semicompreg.data.frames._table import Table

PREFIX = "add."


class AdditiveDesign:
    """Two designs side by side, which look like one. The second's names begin with ``add.``."""

    # Special terms are refused beside additive effects.
    specials = ()
    onsets = None
    strata: ClassVar[list[Hashable]] = []
    timed: ClassVar[dict[str, Saved]] = {}
    time_columns: ClassVar[list[int]] = []

    def __init__(self, product: Design, added: Design) -> None:
        self.product = product
        self.added = added
        self.right = f"{product.right} | {added.right}"
        self.source = product.source
        self.variables = product.variables | added.variables
        self.names = product.names + [PREFIX + name for name in added.names]
        self.n_added = len(added.names)
        self.width = len(self.names)
        self.terms = dict(product.terms)
        for term, columns in added.terms.items():
            self.terms[PREFIX + term] = [len(product.names) + j for j in columns]
        self.levels = product.levels | _prefixed(added.levels)
        self.codings = product.codings | _prefixed(added.codings)

    @property
    def smooth_terms(self) -> dict[str, list[int]]:
        return self.product.smooth_terms

    def term_variables(self) -> dict[str, set[str]]:
        return self.product.term_variables()

    def column(self, table: Table, name: str) -> pd.Series:
        return table[name]

    def supply(self, objects: Mapping[str, object]) -> None:
        self.product.supply(objects)
        self.added.supply(objects)

    def apply(self, data: Table | Frame) -> Floats:
        return np.hstack([self.product.apply(data), self.added.apply(data)])

    def state(self) -> Saved:
        return {"product": self.product.state(), "added": self.added.state()}


def _prefixed(by_name: Mapping[str, Any]) -> dict[str, Any]:
    return {PREFIX + name: value for name, value in by_name.items()}


AnyDesign = Design | AdditiveDesign


def plain_designs(design: AnyDesign) -> list[Design]:
    """The one design, or that of the multiplicative terms and then that of the additive ones."""
    return [design.product, design.added] if isinstance(design, AdditiveDesign) else [design]


def withholding_objects(state: Saved) -> Saved:
    """A design's state for a fit without its data."""
    if "added" in state:
        return {key: withholding_objects(part) for key, part in state.items()}
    return state | {
        "context": without_user_objects(state["context"]),
        "memory": without_learnt_data(state["memory"], state["context"]),
    }


def design_from_state(state: Saved) -> AnyDesign:
    if "added" not in state:
        return Design.from_state(state)
    return AdditiveDesign(Design.from_state(state["product"]), Design.from_state(state["added"]))


def refuse_special_excess(design: AnyDesign) -> None:
    refuse_specials(design.specials, "additive effects")
    if design.smooth_terms:
        term = next(iter(design.smooth_terms))
        raise DataError(
            f"{term} is penalised, which an additive effect cannot be. Use a spline of a set size, "
            "such as bs(x, df=4)."
        )


def refuse_added_smooth_variable(product: Design, added: Design) -> None:
    """A curve of any shape can all but cancel an added effect, and the fit drifts along both."""
    variables = product.term_variables()
    for term in product.smooth_terms:
        if in_both := sorted(variables[term] & added.variables.keys()):
            raise DataError(
                f"{in_both[0]} is in both {term} and additive=, and the data can hardly tell those "
                "two effects apart. Keep one of them."
            )


def join(product: Part, added: Part) -> Part:
    """The multiplicative part with the additive one beside it, if that has any terms."""
    if not (added.design.names or added.design.specials):
        return product
    refuse_special_excess(added.design)
    refuse_specials(product.design.specials, "additive=")
    refuse_added_smooth_variable(product.design, added.design)
    columns = {
        name: column.array for part in (added, product) for name, column in part.frame.items()
    }
    frame = pd.DataFrame(columns, product.frame.index)
    design = AdditiveDesign(product.design, added.design)
    return Part(design, frame, np.hstack([product.matrix, added.matrix]))
