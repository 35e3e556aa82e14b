"""What saving a Cox fit without its rows does to its predictions, and the sizes of the files.

The risks are the four states' probabilities for three people, at 20 times up to that by which nine
tenths of the subjects have left.
"""

import argparse
import io
import warnings

import numpy as np
import pandas as pd

import semicompreg as scr

TRUTH = {"h1.log_rate": -2.0, "h2.log_rate": -2.7, "h3.log_rate": -1.2, "log_theta": -0.7}
TRUTH |= {"h1.x": 0.5, "h2.x": -0.3, "h3.x": 0.3}
RESPONSE = "Surv3(Y1, d1, Y2, d2)"
#: The number of subjects, and of clusters for robust errors.
SETTINGS = [(200, None), (1000, None), (1000, 25), (10_000, None)]


def cohort(n: int, seed: int) -> pd.DataFrame:
    def covariates(rng: np.random.Generator, size: int) -> dict[str, np.ndarray]:
        return {"x": rng.normal(size=size)}

    return scr.simulate_illness_death(
        n, TRUTH, covariates, baseline="exponential", end=10, rng=seed
    )


def saved(fit: scr.IllnessDeathResults, remove_data: bool) -> bytes:
    file = io.BytesIO()
    fit.save(file, remove_data=remove_data)
    return file.getvalue()


def changes(n: int, clusters: int | None, seed: int) -> pd.DataFrame:
    data = cohort(n, seed)
    model = scr.IllnessDeath.from_formula(
        f"{RESPONSE} ~ x", data, baseline="cox", clock="semi-markov"
    )
    if clusters is None:
        fit = model.fit()
    else:
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": data.index % clusters})
    shared = scr.load(io.BytesIO(saved(fit, remove_data=True)))
    times = np.linspace(0, data.Y2.quantile(0.9), 21)[1:]
    before, after = (
        each.get_prediction({"x": [-1, 0, 1]}, times).summary_frame() for each in (fit, shared)
    )
    moved = (after.predicted - before.predicted).abs()
    return pd.DataFrame(
        {
            "withheld": after.predicted.isna(),
            "risk": moved,
            "risk, in errors": moved / before.se.where(before.se > 0),
            "error, %": 100 * (after.se / before.se.where(before.se > 0) - 1).abs(),
        }
    )


def sizes(n: int, strata: int) -> dict[str, float]:
    data = cohort(n, 0).assign(site=lambda frame: frame.index % strata)
    formula = f"{RESPONSE} ~ x + strata(site)"
    fit = scr.IllnessDeath.from_formula(formula, data, baseline="cox", clock="semi-markov").fit()
    return {
        "with rows, MB": len(saved(fit, remove_data=False)) / 1e6,
        "without, MB": len(saved(fit, remove_data=True)) / 1e6,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nrep", type=int, default=10)
    nrep = parser.parse_args().nrep
    warnings.simplefilter("ignore")
    for n, clusters in SETTINGS:
        found = pd.concat([changes(n, clusters, seed) for seed in range(nrep)])
        print(f"\n{n:,} subjects, clusters: {clusters}")
        print(f"withheld: {found.pop('withheld').mean():.2%}")
        print(found.quantile([0.5, 0.99, 1]).round(4).to_string())
    for n, strata in [(5000, 300), (50_000, 3000)]:
        print(f"{n:,} subjects in {strata:,} strata:", sizes(n, strata))


if __name__ == "__main__":
    main()
