"""A program written against any recorded version still finds every name, argument and default."""

import json

import pytest
from public_interface import RECORDS, describe

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
#: These take a usual fit's arguments in its order, so the recorded ones must be given by name.
REORDERED = {(f"{kind}Results", "summary") for kind in ("Pooled", "Regularized", "Posterior")}
#: The defaults that were changed on purpose. The changelog has the upgrade step of each.
NEW_DEFAULTS = {
    "IllnessDeath": ["frailty_at", "baseline", "clock"],
    "IllnessDeathEstimator": ["baseline", "clock"],
    "DropoutIllnessDeath": ["frailty_at", "unseen_illness", "baseline"],
    "MultiState": ["frailty_at", "baseline", "clock"],
    "AdditiveIllnessDeath": ["frailty_mean"],
    "LongitudinalBivariate": ["rule"],
    "sensitivity": ["rules"],
    "kendall_tau": ["method"],
    "fit": ["progress"],
}


def new_defaults(name):
    return {f"{argument} is gone or changed" for argument in NEW_DEFAULTS.get(name, [])}


def breaks(old, new):
    """What a call that fitted the old parameters would miss in the new ones."""
    if old is None:
        return []
    now = {name: (kind, default) for name, kind, default in new}
    found = [
        f"{name} is gone or changed"
        for name, kind, default in old
        if not kind.startswith("VAR") and not (name in now and default in (None, now[name][1]))
    ]
    before, after = ([name for name, kind, _ in own if kind in POSITIONAL] for own in (old, new))
    found += ["the order has changed"] * (after[: len(before)] != before)
    return found + [
        f"{name} is new and has no default"
        for name, (kind, default) in now.items()
        if default is None
        and not kind.startswith("VAR")
        and name not in [own[0] for own in old]
        # What an old **options took without a default may now be spelt out.
        and not any(own[1] == "VAR_KEYWORD" for own in old)
    ]


@pytest.fixture(scope="module")
def now():
    return describe()


@pytest.mark.parametrize("path", sorted(RECORDS.glob("*.json")), ids=lambda path: path.stem)
def test_nothing_recorded_has_changed(path, now):
    record = json.loads(path.read_text())
    for name, old in record["calls"].items():
        # Results are made by fit(), so their constructors are no part of the interface.
        if not name.endswith(("Results", "Test")) or name == "LikelihoodRatioTest":
            assert set(breaks(old, now["calls"][name])) <= new_defaults(name), name
    for name, members in record["members"].items():
        for member, old in members.items():
            allowed = {"the order has changed"} if (name, member) in REORDERED else set()
            allowed |= new_defaults(name if member == "from_formula" else member)
            assert set(breaks(old, now["members"][name][member])) <= allowed, (name, member)
    for section in ("bases", "attributes"):
        for name, old in record[section].items():
            assert not set(old) - set(now[section][name]), (section, name)


def test_a_break_is_noticed():
    old = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]]
    assert not breaks(old, [*old, ["c", "KEYWORD_ONLY", "None"]])
    for new in (old[:1], old[::-1], [old[0], ["b", "POSITIONAL_OR_KEYWORD", "2"]]):
        assert breaks(old, new)
    assert breaks(old, [*old, ["c", "KEYWORD_ONLY", None]])
