import csv
import io
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from helpers import LY, Y, cohort, expected_warnings, fit, weibull_model

import semicompreg as scr

AWKWARD = r"=<b>&50% $x_1$ #{a}\ ≥"


def shown(value, lower, upper, digits=2):
    return f"{value:.{digits}f} ({lower:.{digits}f}, {upper:.{digits}f})"


def column(table, position):
    return table.to_frame().iloc[:, position]


class Cells(HTMLParser):
    """The text of each row's cells, and the names of all tags."""

    def __init__(self, text):
        super().__init__()
        self.rows, self.tags, self.styles, self._open = [], set(), [], False
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self._open = tag in ("td", "th")
        if tag == "tr":
            self.rows.append([])
        if self._open:
            self.rows[-1].append("")
            self.styles.append(dict(attrs).get("style"))

    def handle_endtag(self, tag):
        self._open = False

    def handle_data(self, data):
        if self._open:
            self.rows[-1][-1] += data


@pytest.fixture(scope="module")
def simple():
    return fit(cohort(), "g + x", frailty=None)


def test_each_cell_is_the_fits_ratio_under_a_heading_and_a_reference(simple):
    table, ratios = simple.effects_table(digits=3, alpha=0.1), simple.hazard_ratios(0.1)
    data = cohort()
    events = data.d1.sum(), (data.d2 * (1 - data.d1)).sum(), (data.d1 * data.d2).sum()
    rows = [("g", ""), ("g", "a"), ("g", "b"), ("g", "c"), ("x", ""), ("Events", "")]
    assert table.to_frame().index.tolist() == rows
    assert table.to_frame().columns[2] == ("ill to dead", "HR (90% CI)")
    for j, name in enumerate(["h1", "h2", "h3"]):
        cells = [shown(*ratios.loc[f"{name}.{n}"].iloc[:3], 3) for n in ("g[T.b]", "g[T.c]", "x")]
        assert column(table, j).tolist() == ["", "1 (reference)", *cells, str(events[j])]


@pytest.mark.parametrize(
    ("right", "engine"), [("C(g, Sum) + x", "formulaic"), ("C(g, Helmert) + x", "patsy")]
)
def test_the_coding_of_a_factor_does_not_change_the_table(simple, right, engine):
    other = fit(cohort(), right, frailty=None, engine=engine)
    pd.testing.assert_frame_equal(
        other.effects_table().to_frame(), simple.effects_table().to_frame()
    )


def test_several_fits_line_up_by_level_with_their_own_references(simple):
    other = fit(cohort(), "C(g, Treatment('c'))", frailty=None)
    frame = scr.effects_table({"adjusted": simple, "crude": other}).to_frame()
    crude = frame["crude"].iloc[:, 0]
    assert crude["g", "c"] == "1 (reference)" and crude["x", ""] == ""
    assert crude["g", "a"] == shown(*other.hazard_ratios().iloc[0, :3])
    pd.testing.assert_frame_equal(frame["adjusted"], simple.effects_table().to_frame())
    assert scr.effects_table([simple, other]).to_frame().columns[3][0] == "fit 2"


def test_a_joint_test_is_on_the_heading_and_each_level_has_its_own(simple):
    joint, own = simple.wald_test_terms().table.pvalue["h2.g"], simple.pvalues
    expected = [f"{p:.3f}" for p in (joint, own["h2.g[T.b]"], own["h2.g[T.c]"])]
    assert column(simple.effects_table(pvalues=True), 3)["g"].drop("a").tolist() == expected
    side = scr.compare_fits([simple]).loc["h2"]["fit 1"]
    assert side.p[["g (joint test)", "g[T.b]", "g[T.c]"]].tolist() == expected
    assert side.estimate["g (joint test)"] == ""


def test_clusters_and_students_t_reach_the_intervals():
    data = cohort().assign(site=np.arange(400) % 8)
    model = weibull_model(f"{LY} ~ x", data, frailty=None)
    result = model.fit(cov_type="cluster", cov_kwds={"groups": "site"}, use_t=True)
    table = result.effects_table(digits=4)
    assert column(table, 0)["x", ""] == shown(*result.hazard_ratios().iloc[0, :3], 4)
    assert "t on 7 degrees" in table.notes[-1] and "cluster" in table.notes[-1]


def test_excess_risks_are_differences_with_a_reference_of_0():
    data = cohort()
    added = scr.AdditiveIllnessDeath.from_formula(f"{LY} ~ g", data, frailty=None).fit()
    risks = added.excess_risks().drop(columns="se")
    cells = column(added.effects_table(), 0)["g"]
    assert cells.name[1] == "Excess (95% CI)" and cells["a"] == "0 (reference)"
    assert cells["b"] == shown(*risks.loc["h1.g[T.b]"].iloc[:3])
    with expected_warnings():
        both = fit(data, "x", additive="z", frailty=None)
    ratio, excess = (column(both.effects_table(), j) for j in (0, 1))
    assert ratio["x", ""] == shown(*both.hazard_ratios().iloc[0, :3]) and ratio["z", ""] == ""
    assert excess["z", ""] == shown(*both.excess_risks().drop(columns="se").iloc[0, :3])


def test_the_discrete_model_names_each_parts_measure():
    result = scr.LongitudinalBivariate.from_formula(
        f"{Y} ~ x", cohort(late=False), partition=[0, 3, 6]
    ).fit()
    frame = result.set_labels({"ill": "MCI"}).effects_table().to_frame()
    assert [own[1][:3].strip() for own in frame.columns] == ["OR", "OR", "ROR"]
    assert frame.iloc[:, 1]["MCI", ""] == shown(*result.odds_ratios().loc["p2.ill"].iloc[:3])


def test_a_level_without_events_shows_its_limit_and_no_interval():
    data = cohort()
    data["rare"] = np.where((data.d1 == 0) & (data.index % 10 == 0), "yes", "no")
    with expected_warnings():
        table = fit(data, "rare", frailty=None).effects_table()
    assert table.to_frame().loc["rare", "yes"].tolist()[::2] == [
        "0.00 (no interval)",
        "not estimable",
    ]
    assert any("boundary" in note for note in table.notes)


def test_a_fit_that_did_not_converge_says_so():
    model = weibull_model(f"{LY} ~ x", cohort(), frailty=None)
    assert "NOT CONVERGE" in str(model.fit(maxiter=0, warn_convergence=False).effects_table())


def test_a_spline_is_one_row_and_an_interaction_is_named_by_its_levels():
    result = fit(cohort(), "bs(x, df=3) + g * z", frailty=None)
    cells = column(result.effects_table({"x": "Age", "z": "Smoker", ("g", "b"): "B"}), 1)
    assert cells["Age", ""].startswith("curve (p")
    assert cells["g \N{MULTIPLICATION SIGN} Smoker", "B \N{MULTIPLICATION SIGN} Smoker"] == shown(
        *result.hazard_ratios().loc["h2.g[T.b]:z"].iloc[:3]
    )


def test_an_indicator_with_labelled_values_says_what_it_compares(plain):
    table = plain.effects_table({"z": "Sex", ("z", 0): "female", ("z", 1): "male"}, "z")
    assert table.to_frame().index[0] == ("Sex: male vs female", "")


def test_terms_choose_and_order_the_rows(simple):
    assert simple.effects_table(terms=["x", "g"]).to_frame().index[0] == ("x", "")
    table = simple.effects_table(terms="x")
    assert len(table.to_frame()) == 2 and "adjusted for" in str(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": ["age"]}, "no term 'age'"),
        ({"terms": []}, "empty"),
        ({"digits": -1}, "digits"),
        ({"alpha": 5}, "alpha"),
        ({"labels": {"G": "Group"}}, "Did you mean 'g'"),
    ],
)
def test_refusals(simple, options, message):
    with pytest.raises(ValueError, match=message):
        simple.effects_table(**options)


def test_labels_stay_text_in_every_export(simple, tmp_path):
    table = simple.effects_table({"x": AWKWARD, "h1": AWKWARD})
    numbers = table.to_frame().loc[AWKWARD].iloc[0].tolist()
    page = Cells(table.to_html())
    assert [AWKWARD, *numbers] in page.rows and page.rows[0][1] == AWKWARD
    assert not page.tags & {"b", "style"} and all(page.styles)
    assert table.to_html() in table._repr_html_()

    escaped = r"=\textless{}b\textgreater{}\&50\% \$x\_1\$ \#\{a\}\textbackslash{} $\geq$"
    assert " & ".join([escaped, *numbers]) in table.to_latex()
    lines = [line for line in table.to_latex().splitlines() if line.endswith(r"\\")]
    assert {len(re.findall(r"(?<!\\)&", line)) for line in lines} == {3}

    rows = list(csv.reader(io.StringIO(table.to_csv())))
    assert [f"'{AWKWARD}", "", *numbers] in rows and {len(row) for row in rows} == {5}
    for kind in ("html", "latex", "csv"):
        export = getattr(table, f"to_{kind}")
        export(tmp_path / kind)
        assert (tmp_path / kind).read_text(encoding="utf-8").endswith(export())


def test_a_wide_table_is_cut_between_fits_and_loses_no_cell(simple):
    table = scr.effects_table([simple] * 3)
    cell = table.to_frame().iloc[2, 0]
    assert table.to_latex().count(r"\begin{tabular}") == 3
    assert max(map(len, str(table).splitlines())) <= 110
    assert [text.count(cell) for text in (str(table), table.to_html(), table.to_latex())] == [3] * 3
