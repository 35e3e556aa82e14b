"""Draws the README's figure from the README's model."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from semicompreg import IllnessDeath, TieWarning, datasets

warnings.simplefilter("ignore", TieWarning)

colon = datasets.load_colon()
colon["fluorouracil"] = colon.rx == "Lev+5FU"
formula = "Surv3(rtime / 365.25, recur, dtime / 365.25, death) ~ fluorouracil + node4"
fit = IllnessDeath.from_formula(formula, colon).fit()
fit.set_labels(states={"ill": "recurrence"}, time="years since randomisation")

figure, axes = plt.subplots(1, 2, figsize=(8, 2.8), sharey=True, layout="constrained")
for label, treated in {"Without fluorouracil": False, "With fluorouracil": True}.items():
    everyone = colon.assign(fluorouracil=treated)
    times = np.linspace(0, 7, 85)
    risks = fit.get_prediction(everyone, times, which="cumulative_incidence", average=True)
    risks.plot(["illness", "death"], ax=axes, label=label)
axes[0].set(ylabel="Risk (95% CI)", ylim=(0, 0.65))
axes[1].set_ylabel("")
figure.savefig(Path(__file__).with_name("fit.png"), dpi=110)
