"""The table of conflicts. tests/agreement has its own list of them, as the independent check."""

import re
import runpy

import pytest
from helpers import ROOT

from semicompreg._compatibility import CONFLICTS, Feature, check_together


def test_the_manual_has_the_current_table():
    script = runpy.run_path(str(ROOT / "docs" / "_combinations_page.py"))
    assert script["PAGE"].read_text() == script["page"](), "Run docs/_combinations_page.py."


def test_each_pair_is_refused_by_both_names_and_neither_alone():
    for conflict in CONFLICTS:
        for feature in conflict.features:
            check_together({feature})
            for other in conflict.others:
                with pytest.raises(conflict.error) as caught:
                    check_together({feature, other})
                assert str(caught.value).startswith(f"{feature} does not go with {other}")
                assert str(caught.value).endswith(conflict.cure)


def test_each_feature_is_in_a_conflict_and_is_reported_by_some_code():
    listed = {feature for row in CONFLICTS for feature in (*row.features, *row.others)}
    sources = [p for p in (ROOT / "semicompreg").rglob("*.py") if p.name != "_compatibility.py"]
    reported = {name for p in sources for name in re.findall(r"Feature\.(\w+)", p.read_text())}
    assert listed == set(Feature) == {Feature[name] for name in reported}
