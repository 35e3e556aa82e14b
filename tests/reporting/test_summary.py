import csv
import io
import re

import numpy as np
import pytest
from helpers import fit, text
from statsmodels.iolib import summary, summary2

from semicompreg.reporting._numbers import number


def test_each_number_is_the_fits(rich):
    lines = {line.split()[0]: line.split()[1:] for line in str(rich.summary()).splitlines() if line}
    ratios = rich.hazard_ratios()
    for name, value in rich.params.items():
        shown = [float(cell.lstrip("<")) for cell in lines[name]]
        assert shown[:2] == pytest.approx([value, rich.bse[name]], abs=1e-4)
        if name in ratios.index:
            assert shown[4:] == pytest.approx(ratios.loc[name].tolist()[:3], abs=1e-3)
    interval = rich.profile_conf_int("theta")
    assert [float(c) for c in lines["log_theta"][2:]] == pytest.approx(
        [rich.theta, *interval], abs=1e-3
    )


def test_counts_and_references(data):
    shown = text(fit(data, "g"))
    assert f"healthy to ill. {data.d1.sum()} events among 400 at risk" in shown
    assert f"ill to dead. {(data.d1 * data.d2).sum()} events among {data.d1.sum()} at risk" in shown
    assert "Reference levels: g = a." in shown


def test_both_kinds_are_statsmodels_summaries(plain):
    first, second = plain.summary(title="Mine", alpha=0.1), plain.summary2(float_format="%.6f")
    assert isinstance(first, summary.Summary) and isinstance(second, summary2.Summary)
    assert str(first).startswith("Mine") and "[5%" in str(first)
    assert second.tables[1].loc["h1.x", "coef"] == plain.params["h1.x"]
    assert f"{plain.params['h1.x']:.6f}" in str(second)
    first.add_extra_txt(["A note of mine."])
    second.add_dict({"Cohort": "test"})
    assert "A note of mine." in str(first) and "Reference" not in str(first)
    assert "Cohort" in second.as_html()
    assert "label 4" in str(plain.summary(xname=[f"label {j}" for j in range(13)]))


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_labels_from_data_are_escaped(data, kind):
    data["g"] = data.g.map({"a": "<i>&", "b": "<script>", "c": r"\input{x}, 5%_$#~^"})
    data.index = [f"<b>{j}" for j in data.index]
    data.iloc[0, data.columns.get_loc("x")] = np.nan
    report = getattr(fit(data, "g + x"), kind)(title="<u>")
    page = report._repr_html_()
    assert set(re.findall(r"<(\w+)", page)) == {"table", "caption", "tr", "td", "th", "ul", "li"}
    assert "&lt;script&gt;" in page
    source = report.as_latex()
    assert r"\input" not in source and not re.search(r"(?<!\\)[%_$#]|[<>~^]", source)
    assert source.count(r"\begin{tabular}") == 5
    cells = [row[0] for row in csv.reader(io.StringIO(report.as_csv())) if row]
    assert r"h1.g[T.\input{x}, 5%_$#~^]" in cells


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (0.1234, "0.123"),
        (0.00123, "0.0012"),
        (-3e-9, "-3.00e-09"),
        (2e7, "2.00e+07"),
        (0.0, "0.000"),
    ],
)
def test_small_numbers_keep_their_digits(value, shown):
    assert number(value) == shown


def test_each_table_of_summary2_keeps_its_heading_when_a_term_has_a_label(data):
    result = fit(data, "x", baseline="cox", frailty=None).set_labels(terms={"x": "Marker"})
    edited = result.summary2()
    edited.tables[1:] = [table.round(1) for table in edited.tables[1:]]
    for shown in (result.summary2(), edited):
        assert re.findall(r"^h\d(?=:)", str(shown), re.M) == ["h1", "h2", "h3"]
    swapped = result.summary2()
    swapped.tables[1:] = swapped.tables[:0:-1]
    assert re.findall(r"^h\d(?=:)", str(swapped), re.M) == ["h3", "h2", "h1"]
