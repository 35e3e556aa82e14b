"""A transition's design when it has an additive part as well."""

from collections.abc import Hashable, Mapping
from typing import ClassVar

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
        self.product, self.added = product, added
        self.right = f"{product.right} | {added.right}"
        self.source = product.source
        self.variables = product.variables | added.variables
        self.names = product.names + [PREFIX + name for name in added.names]
        self.n_added, self.width = len(added.names), len(self.names)
        shift = len(product.names)
        second = {PREFIX + term: [j + shift for j in js] for term, js in added.terms.items()}
        self.terms = product.terms | second
        self.levels = product.levels | {PREFIX + k: own for k, own in added.levels.items()}
        self.codings = product.codings | {PREFIX + k: own for k, own in added.codings.items()}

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


AnyDesign = Design | AdditiveDesign


def plain_designs(design: AnyDesign) -> list[Design]:
    """The one design, or that of the multiplicative terms and then that of the additive ones."""
    return [design.product, design.added] if isinstance(design, AdditiveDesign) else [design]


def withholding_objects(state: Saved) -> Saved:
    """A design's state for a fit without its data."""
    if "added" in state:
        return {key: withholding_objects(own) for key, own in state.items()}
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
    for term in design.smooth_terms:
        raise DataError(
            f"{term} is penalised, which an additive effect cannot be. Use a spline of a set size, "
            "such as bs(x, df=4)."
        )


def join(product: Part, added: Part) -> Part:
    if not (added.design.names or added.design.specials):
        return product
    refuse_special_excess(added.design)
    refuse_specials(product.design.specials, "additive=")
    columns = {name: c.array for part in (added, product) for name, c in part.frame.items()}
    frame = pd.DataFrame(columns, product.frame.index)
    design = AdditiveDesign(product.design, added.design)
    return Part(design, frame, np.hstack([product.matrix, added.matrix]))
