"""From each released format of saved fits to the next. Only this file knows the old ones."""

import re
from collections.abc import Callable, Iterator

import numpy as np

from semicompreg._util._types import Floats, Saved
from semicompreg.fitting._jump_errors import bands_of
from semicompreg.hazards._cox import StepsKey

_QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_ITEM = rf"""(?:{_QUOTED}|[^()'"])"""
#: A count with its labels, such as "3 rows (index 4, 17, 22)". A label may be text or a tuple.
_COUNT_WITH_LABELS = re.compile(
    rf"(\d[\d,]*) (row|subject)s? \(((?:{_ITEM}|\((?:{_ITEM}|\({_ITEM}*\))*\))*)\)"
)


def _from_format_1(packed: Saved) -> Saved:
    """Leave empty what format 1 lacked. A model works it out from its rows, if the file has any."""
    model = packed["state"].get("model", packed)
    if model is not packed:
        packed["state"]["kept"] = {}
    model["state"]["roles"] = None
    options = model["state"]["options"]
    if "_routes" in options:
        options["_late_entries"] = _late_entries(model["state"]["sample"])
    return packed


def _late_entries(spells: Saved | None) -> int:
    """How many subjects enter after time 0. Without the rows, some are assumed to."""
    if spells is None:
        return 1
    entry, subject = spells["histories"]["entry"], spells["groups"][0]
    begins = np.full(subject.max() + 1, np.inf)
    np.minimum.at(begins, subject, entry)
    return int((begins > 0).sum())


def _from_format_2(packed: Saved) -> Saved:
    """Format 3 has notes, the unit of time and the follow-up as values, and Cox errors by baseline.

    It also records the kind of an illness-death response. A smooth baseline had no trend in t.
    """
    for model, fit in _models_and_fits(packed["state"]):
        model["time_unit"] = _time_unit(model)
        model["notes"] = [_with_labels_apart(sentence) for sentence in model["notes"]]
        if "interval_method" in model["options"]:
            # The response was saved as text, which begins with the name of its class.
            model["options"]["_interval_response"] = model["response"].startswith("Surv3Interval")
        steps = fit["estimate"].get("steps", {}) if fit else {}
        for k, transition in enumerate(model["transitions"]):
            if "window" in transition:
                # A model that has its rows finds the follow-up from them.
                has_rows = model["sample"] is not None
                transition["followed"] = None if has_rows else _follow_up(k, transition, steps)
                if transition["baseline"]["name"] == "smooth":
                    transition["baseline"]["trend"] = False
        if fit:
            fit["kept"]["subjects are fixed"] = True  # its means keep the errors that they had
            errors = fit["kept"].pop("jumps", None)
            if errors is not None and model["sample"] is None:
                fit["kept"]["jump errors"] = _by_baseline(errors, steps)
    return packed


def _models_and_fits(state: Saved) -> Iterator[tuple[Saved, Saved | None]]:
    """The state of each model in a file of any kind, with that of its fit if it has one."""
    if "fits" in state or "fit" in state:
        for inner in state.get("fits") or [state["fit"]]:
            yield from _models_and_fits(inner["state"])
    elif "model" in state:
        yield state["model"]["state"], state
    else:
        yield state, None


def _time_unit(model: Saved) -> str | None:
    """The unit of time, which format 2 recorded only in a note.

    A covariate that was a time difference wrote the same words, and does not count.
    """
    designs = [transition["design"] for transition in model["transitions"]]
    designs += [design[part] for design in designs if "added" in design for part in design]
    covariates = {name for design in designs for name in design.get("variables", ())}
    for note in model["notes"]:
        name, phrase, _ = note.partition(" is a time difference")
        if phrase and (name not in covariates or name in model["response"]):
            return "days"
    return None


def _with_labels_apart(sentence: str) -> str | Saved:
    """The saved form of a note, from which ``remove_data`` can take the labels of subjects."""
    opening, *rest = _COUNT_WITH_LABELS.split(sentence)
    if not rest:
        return sentence
    parts: list[str | Saved] = [opening]
    for first in range(0, len(rest), 4):
        number, noun, labels, text = rest[first : first + 4]
        parts += [{"number": int(number.replace(",", "")), "noun": noun, "labels": labels}, text]
    return {"kind": "other", "parts": parts}


def _follow_up(k: int, transition: Saved, steps: dict[StepsKey, tuple[Floats, Floats]]) -> Saved:
    """Each stratum's follow-up, for a file without rows. A Cox stratum's ends at its last event."""
    first, last = transition["window"]["first"], transition["window"]["last"]
    strata = transition.get("strata", ())
    ends = dict.fromkeys(range(max(len(strata), 1)), last)
    if strata and transition["baseline"]["name"] == "cox":
        ends = {stratum: times[-1] for (j, stratum), (times, _) in steps.items() if j == k}
    return {stratum: (np.array([first]), np.array([end])) for stratum, end in ends.items()}


def _by_baseline(errors: list[Floats], steps: dict[StepsKey, tuple[Floats, Floats]]) -> Saved:
    """The errors of the Cox jumps, split by baseline.

    Format 2 had one matrix for the jumps, or for the bands, of all the baselines in turn.
    """

    def places(counts: list[int]) -> dict[StepsKey, slice]:
        ends = np.cumsum([0, *counts])
        return {key: slice(ends[j], ends[j + 1]) for j, key in enumerate(steps)}

    jumps = places([len(times) for times, _ in steps.values()])
    if len(errors) == 3:
        slopes, on_jumps, on_params = errors
        return {
            "slopes": {key: slopes[place] for key, place in jumps.items()},
            "on_jumps": {key: on_jumps[place] for key, place in jumps.items()},
            "on_params": on_params,
        }
    slopes, smooth, cross, variances = errors
    bands = places([len(bands_of(len(times))) - 1 for times, _ in steps.values()])
    return {
        "slopes": {key: slopes[place] for key, place in bands.items()},
        "cross": {key: cross[place] for key, place in bands.items()},
        "variances": {key: variances[place] for key, place in jumps.items()},
        "smooth": {(a, b): smooth[bands[a], bands[b]] for a in steps for b in steps if a <= b},
        "family": dict.fromkeys(steps, 0),
    }


MIGRATIONS: dict[int, Callable[[Saved], Saved]] = {1: _from_format_1, 2: _from_format_2}
