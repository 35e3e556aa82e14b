"""Ratios of an excess hazard must never be read as those of all deaths."""

import semicompreg as sc


def test_time_ratios_of_an_excess_say_so_in_each_output():
    mgus = sc.datasets.load_mgus2()
    table = sc.LifeTable(sc.datasets.load_us_life_table(), year="dxyr", sex="sex", unit="months")
    fit = sc.IllnessDeath.from_formula(
        "Surv3(ptime, pstat, futime, death) ~ sex",
        mgus,
        expected=table,
        baseline={"h1": "lognormal", "h2": "loglogistic", "h3": "weibull"},
        frailty=None,
        clock="markov",
    ).fit()
    for output in fit.summary(), fit.effects_table(), fit.plot_forest().get_suptitle():
        text = " ".join(str(output).split())
        assert "excess time ratio" in text and "excess hazard ratio" in text
        assert " HR" not in text
