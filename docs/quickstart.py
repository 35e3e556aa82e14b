"""Two analyses of the bundled data."""

import warnings

from semicompreg import IllnessDeath, TieWarning, datasets

# Both data sets have patients who fell ill and died at one recorded time. Each summary's notes
# say what was done about them, so the warning would only repeat it.
warnings.simplefilter("ignore", TieWarning)

print("COLON CANCER TRIAL. Illness is recurrence, and time is days since entering the trial.")
print("Lev is levamisole, 5FU is fluorouracil and Obs is observation only. sex is 1 for men,")
print("and node4 is 1 with more than four positive lymph nodes.\n")
colon = datasets.load_colon()
colon["rx"] = colon.rx.astype("category").cat.reorder_categories(["Obs", "Lev", "Lev+5FU"])
fit = IllnessDeath.from_formula("Surv3(rtime, recur, dtime, death) ~ rx + sex + node4", colon).fit()
print(fit.summary())
print("\nDoes treatment matter? Wald tests in each transition, and in all three (last row):")
tests = fit.wald_test_terms().table.filter(like="rx", axis=0)
tests.columns = ["chi-square", "p", "df"]
print(tests.to_string(formatters={"chi-square": "{:.2f}".format, "p": "{:.2g}".format}))

print("\n\nMONOCLONAL GAMMOPATHY. Illness is progression to cancer, and time is age in years, so")
print("patients enter late, at diagnosis. mspike is the size of the monoclonal spike.\n")
mgus2 = datasets.load_mgus2()
mgus2["onset_age"] = mgus2.age + mgus2.ptime / 12
mgus2["exit_age"] = mgus2.age + mgus2.futime / 12
formula = "Surv3(age, onset_age, pstat, exit_age, death) ~ sex + mspike"
print(IllnessDeath.from_formula(formula, mgus2).fit().summary())
