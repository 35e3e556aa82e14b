"""The model that a formula's response calls for."""

import pandas as pd

from semicompreg._util._exceptions import quietly
from semicompreg._util._types import Saved
from semicompreg.base._model import AnyModel
from semicompreg.data.formula._context import caller_namespace
from semicompreg.data.formula._parsing import evaluate_response, split_formula
from semicompreg.data.frames._table import Table
from semicompreg.data.responses._recurrent import Recurrent
from semicompreg.data.responses._spell import Spell
from semicompreg.data.responses._surv import Surv
from semicompreg.data.responses._surv3 import Surv3, Surv3Interval
from semicompreg.models.illness_death._model import IllnessDeath
from semicompreg.models.multistate._model import MultiState
from semicompreg.models.recurrent._model import RecurrentEvents

_RESPONSES = Surv3, Surv3Interval, Spell, Surv, Recurrent


def model_class_for(formula: str, frame: pd.DataFrame, options: Saved) -> type[AnyModel]:
    left = split_formula(formula, Surv3)[0]
    table = Table(frame, options.get("subset"))
    namespace = caller_namespace(options.get("eval_env"))
    with quietly():
        response = evaluate_response(left, _RESPONSES, table, namespace)
    if isinstance(response, Recurrent):
        return RecurrentEvents
    return MultiState if isinstance(response, Spell) else IllnessDeath
