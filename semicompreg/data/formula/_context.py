"""The caller's own functions and constants that a formula uses."""

import copy
import inspect
import io
import pickle
import sys
from collections import ChainMap
from collections.abc import Mapping, ValuesView
from contextlib import suppress
from types import CodeType, ModuleType
from typing import Any, Self

import cloudpickle
import numpy as np
import pandas as pd

from semicompreg._util._exceptions import DataError
from semicompreg._util._plain import IN_MEMORY_ONLY, to_plain
from semicompreg._util._types import Saved

#: A constant with more values than this is data, and not a few knots or levels.
_SMALL = 30
#: Text that is longer is data too, and not a function's help.
_LONG_TEXT = 10_000
#: The key under which a factor's memory holds what cannot be opened without running code.
SEALED = "sealed"
#: How formulaic and patsy mark a transform that learns from the data.
_MARKS_OF_LEARNING = "__is_stateful_transform__", "__patsy_stateful_transform__"
#: Our own frames, and the one that a context manager adds where it decorates a public function.
_NOT_CALLERS = "semicompreg", "contextlib"


def caller_namespace(eval_env: Any) -> Mapping[str, object]:
    """The variables where the user called us, ``eval_env`` frames further up, or those given."""
    if hasattr(eval_env, "namespace"):  # a patsy EvalEnvironment
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env == -1:
        return {}
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_CALLERS:
        frame = frame.f_back
    for _ in range(eval_env or 0):
        frame = frame and frame.f_back
    return ChainMap(frame.f_locals, frame.f_globals) if frame else {}


def learns_from_data(function: object) -> bool:
    """Whether it is one of formulaic's or patsy's stateful transforms, as ``center`` is."""
    return any(hasattr(function, mark) for mark in _MARKS_OF_LEARNING)


class Context:
    """Named objects that outlive a save.

    Constants are saved as plain data and library functions by name. A script's own functions are
    saved as bytecode, which only the same version of Python may run. None of this is opened until
    a formula is evaluated, so a fit always loads. An object that would bring other columns of the
    data with it is not saved.
    """

    def __init__(self) -> None:
        self._objects: dict[str, object] = {}
        self._sealed: dict[str, Saved] = {}

    def add(self, name: str, value: object) -> None:
        """Keep an object, as a copy if it is a container that the user could change later."""
        mutable = isinstance(value, list | dict | set) or hasattr(value, "__array__")
        self._objects[name] = copy.copy(value) if mutable else value

    def freeze(self) -> None:
        """Copy the script's functions with the variables that they read, which may change later."""
        for name, value in self._objects.items():
            if not callable(value):
                continue
            sealed = _seal(value)
            if sealed.get("python"):
                with suppress(DataError):
                    self._objects[name] = _unseal(name, sealed)

    def supply(self, objects: Mapping[str, object]) -> None:
        """Replace saved objects with the user's."""
        for name in self._sealed.keys() & objects.keys():
            self._objects[name] = objects[name]
            del self._sealed[name]

    def objects(self) -> dict[str, object]:
        """All the objects by name. Any that are still in their saved form are opened now."""
        for name, sealed in list(self._sealed.items()):
            self.supply({name: _unseal(name, sealed)})
        return self._objects

    def state(self) -> Saved:
        constants = {}
        sealed = dict(self._sealed)
        for name, value in self._objects.items():
            if not IN_MEMORY_ONLY.get() and not _is_one_column(value) and _reaches_data(value):
                sealed[name] = {"withheld": True}
            elif _is_plain(value):
                constants[name] = value
            else:
                sealed[name] = _seal(value)
            if learns_from_data(value):
                sealed[name]["learns"] = True
        return {"constants": constants, "objects": sealed}

    @classmethod
    def from_state(cls, state: Saved) -> Self:
        context = cls()
        context._objects = state["constants"]
        context._sealed = state["objects"]
        return context


def memory_state(memory: Mapping[str, Saved]) -> Saved:
    """The saved form of what the transforms learnt, which in a user's may be any object."""
    constants = {name: learnt for name, learnt in memory.items() if _is_plain(learnt)}
    objects = {name: _seal(learnt) for name, learnt in memory.items() if name not in constants}
    return {"constants": constants, "objects": objects}


def memory_from_state(state: Saved) -> dict[str, Saved]:
    unopened = {name: {SEALED: sealed} for name, sealed in state["objects"].items()}
    return state["constants"] | unopened


def opened_memory(name: str, learnt: Saved) -> Any:
    """A copy of one factor's memory, for its transforms to use."""
    if SEALED not in learnt:
        return copy.deepcopy(learnt)
    if "withheld" in learnt[SEALED]:
        raise DataError(
            f"What {name} learnt could hold rows of data, so remove_data left it out. Use the fit "
            "that has its rows."
        )
    return _unseal(name, learnt[SEALED])


def _is_plain(value: object) -> bool:
    try:
        to_plain(value)
    except TypeError:
        return False
    return True


def _is_one_column(value: object) -> bool:
    """Whether it is a flat list of values or a flat lookup, as a formula may name."""
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and value.dtype.names is None
    if isinstance(value, pd.Series | pd.Index | pd.Categorical):
        return not pd.api.types.infer_dtype(value).startswith("mixed")  # as someone's row is
    if isinstance(value, dict):
        value = list(value.values())
    if not isinstance(value, list | tuple | set | ValuesView):
        return False
    return all(map(pd.api.types.is_scalar, value))


class _DataFinder(cloudpickle.Pickler):
    """A pickler that looks for data in all that would be saved with an object, other than code."""

    has_found_data = False

    def persistent_id(self, value: object) -> bool | None:
        """Anything but None tells pickle not to look inside the value."""
        is_data = _is_data(value)
        self.has_found_data |= is_data
        return True if is_data or isinstance(value, CodeType) else None


def _is_data(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.size > _SMALL
    if isinstance(value, str | bytes):
        return len(value) > _LONG_TEXT
    if isinstance(value, list | tuple | dict | set | frozenset):
        return len(value) > _SMALL
    return isinstance(value, pd.DataFrame | pd.Series) or hasattr(type(value), "__arrow_c_stream__")


def _reaches_data(value: object) -> bool:
    """Whether it holds a table or many values, or is a function that reads such a variable."""
    finder = _DataFinder(io.BytesIO(), protocol=4)
    with suppress(Exception):  # what cannot be pickled is not saved either
        finder.dump(value)
    return finder.has_found_data


def _python() -> str:
    return f"{sys.version_info.major}.{sys.version_info.minor}"


def _seal(value: object) -> Saved:
    """The saved form of an object that is no plain value. It is empty if there can be none."""
    if isinstance(value, ModuleType):
        return {"module": value.__name__}
    try:
        data = cloudpickle.dumps(value, protocol=4)
    except Exception:  # an object may refuse in any way; it can be supplied after loading
        return {}
    home = sys.modules.get(getattr(value, "__module__", None) or type(value).__module__)
    by_name = getattr(home, getattr(value, "__name__", ""), None) is value
    python = _python() if b"cloudpickle" in data else None
    return {"pickle": data, "python": python, "by_name": by_name and not python}


def without_user_objects(state: Saved) -> Saved:
    """A context's state, less whatever could carry rows of data.

    A script's function takes along every variable that it reads, which may be the whole frame.
    """
    constants = {
        name: value for name, value in state["constants"].items() if _count_values(value) <= _SMALL
    }
    objects = {name: {"withheld": True} for name in state["constants"] if name not in constants}
    for name, sealed in state["objects"].items():
        harmless = "module" in sealed or sealed.get("by_name")
        objects[name] = sealed if harmless else {"withheld": True}
    return {"constants": constants, "objects": objects}


def without_learnt_data(memory: Saved, context: Saved) -> Saved:
    """The state of a design's memory, less what a user's own transform kept of the rows."""
    stateful_factors = [name for name, sealed in context["objects"].items() if sealed.get("learns")]
    constants = dict(memory["constants"])
    objects = dict(memory["objects"])
    for factor, learnt in (constants | objects).items():
        is_small = factor in constants and SEALED not in learnt and _count_values(learnt) <= _SMALL
        if any(f"{name}(" in factor for name in stateful_factors) and not is_small:
            constants.pop(factor, None)
            objects[factor] = {"withheld": True}
    return {"constants": constants, "objects": objects}


def _count_values(value: Any) -> int:
    """How many numbers or labels it holds, at any depth."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return sum(map(_count_values, value))
    return int(np.size(value))


def _unseal(name: str, sealed: Saved) -> object:
    """The object from its saved form, or an error that says how to supply it."""
    reason = "it could not be saved"
    try:
        if "module" in sealed:
            return __import__(sealed["module"], fromlist=["_"])
        if "withheld" in sealed:
            reason = "it was left out of the file, since it could hold rows of data"
        elif sealed.get("python") not in (None, _python()):
            reason = f"it was saved by Python {sealed['python']}"
        elif sealed:
            return pickle.loads(sealed["pickle"])
    except Exception as error:
        reason = f"{type(error).__name__}: {error}"
    raise DataError(
        f"The formula uses {name}, which is not available ({reason}). "
        f"Load the fit with load(path, context={{{name!r}: {name}}})."
    )
