"""Records the public interface of this version in tests/data/interface. No record is replaced."""

import inspect
import json
import warnings

import numpy as np
from helpers import DATA, LY, SPELL, VISITS, as_spells, at_visits, cohort

import semicompreg as scr

RECORDS = DATA / "interface"


def parameters(function):
    """Each one's name, kind and default; None if there is no signature."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in signature.parameters.values()
    ]


def is_ours(value):
    return getattr(value, "__module__", "").startswith("semicompreg")


def members(value):
    """The parameters of each public method that is ours; None for any other member."""
    found = {name: getattr(value, name, None) for name in dir(value) if not name.startswith("_")}
    return {
        name: parameters(own) if inspect.isroutine(own) and is_ours(own) else None
        for name, own in found.items()
    }


def fits():
    data, flat = cohort(200), {"baseline": "exponential"}
    yield scr.IllnessDeath.from_formula(f"{LY} ~ z", data, **flat).fit()
    yield scr.AdditiveIllnessDeath.from_formula(f"{LY} ~ z", data, **flat).fit()
    yield scr.MultiState.from_formula(f"{SPELL} ~ z", as_spells(data), id="id").fit()
    visits = at_visits(data)
    yield scr.DropoutIllnessDeath.from_formula(
        f"{VISITS} ~ z", visits, lost_after=1, frailty=None, **flat
    ).fit()
    yield scr.LongitudinalBivariate.from_formula(
        f"{LY} ~ z", data, partition=np.arange(4) * 3, rule="nearest"
    ).fit()


def describe():
    public = {name: getattr(scr, name) for name in scr.__all__}
    public |= {f"datasets.{name}": getattr(scr.datasets, name) for name in scr.datasets.__all__}
    classes = {name: own for name, own in public.items() if inspect.isclass(own)}
    with warnings.catch_warnings(action="ignore"):
        instances = [own for fit in fits() for own in (fit, fit.model)]
    return {
        "calls": {name: parameters(own) for name, own in public.items()},
        "members": {name: members(own) for name, own in classes.items()},
        "bases": {
            name: [
                base.__name__
                for base in own.__mro__[1:]
                if base in classes.values()
                or base.__module__.startswith(("statsmodels", "builtins"))
            ]
            for name, own in classes.items()
        },
        "attributes": {
            type(own).__name__: sorted(name for name in dir(own) if not name.startswith("_"))
            for own in instances
        },
    }


if __name__ == "__main__":
    RECORDS.mkdir(exist_ok=True)
    path = RECORDS / f"{scr.__version__}.json"
    if not path.exists():
        sections = [
            f" {json.dumps(section)}: {{\n"
            + ",\n".join(f"  {json.dumps(name)}: {json.dumps(own)}" for name, own in items.items())
            + "\n }"
            for section, items in describe().items()
        ]
        path.write_text("{\n" + ",\n".join(sections) + "\n}\n")
