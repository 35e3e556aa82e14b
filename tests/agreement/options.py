"""Each model's options. A new value joins the cases as soon as it is listed here.

An option in ``PASSED_ON`` goes to the model as it is. The others also shape the process, in
``truth``, or the data, in ``cohorts``.
"""

from functools import cache

from .cover import Refusal, Table, cover

PASSED_ON = ["engine", "frailty", "link", "rule", "local_dependence", "penalty"]

FRAILTIES = ["gamma", "inverse-gaussian", "lognormal"]
PARAMETRIC = ["exponential", "weibull", "gompertz", "piecewise", "bspline", "royston-parmar"]
SAMPLE = {
    # A special term in z, or z with one effect for all transitions.
    "term": [None, "s", "shared"],
    "weights": [None, "sampling", "frequency"],
    # Each unit twice in a cluster of its own; or twice in one of a few clusters, with use_t.
    "clusters": [None, "copies", "few"],
    "censoring": ["by time", "by follow-up"],
    "engine": ["formulaic", "patsy"],
}
SPECIALS = ["strata", "offset", "tv", "steps", "onset"]
HAZARDS = {
    "baseline": [*PARAMETRIC, "smooth", "cox"],
    "frailty": [None, *FRAILTIES],
    # Where entry is late, this is frailty_at. "at 0" is frailty_at="entry" with nobody late.
    "entry": [None, "origin", "entry", "at 0"],
    "prevalent": [None, "dated"],
    "covariates": [None, "fixed"],
    **SAMPLE,
    # "onset" is in the hazards of the ill. With "proportional", their death borrows a baseline.
    "term": [*SAMPLE["term"], *SPECIALS, "proportional"],
}
CLOCKS = ["markov", "semi-markov"]
VISITS = {"groups": [None, 3], "additive": [None, "z"]}
NOBODY_LATE = {"entry": [None, "at 0"], "prevalent": ["dated", "undated"]}
COX = ("baseline='cox'", "baseline='smooth'")
NOT_ADDED = Refusal({"additive": "z", "term": [*SPECIALS, "proportional"]}, ("additive=",))
LATE_IN_A_LATER_STATE = tuple(
    Refusal({"entry": "origin", **way, "frailty": FRAILTIES}, ("frailty_at", "Late entry", "state"))
    for way in ({"prevalent": "dated"}, {"states": "recovery"})
)

TABLES = {
    "IllnessDeath": Table(
        HAZARDS
        | VISITS
        | {"clock": CLOCKS, "onset": ["exact", "visits", "unknown"]}
        | {"prevalent": [None, "dated", "undated"], "covariates": [None, "fixed", "changing"]}
        | {"richer": [None, "loadings", "nested"]},
        meaningless=(NOBODY_LATE,),
        refusals=(
            *(
                Refusal({"richer": richer, option: value}, (word, f"{option}="))
                for richer, word in (("loadings", "loadings="), ("nested", "subject_frailty="))
                for option, value in (("frailty", None), ("baseline", "cox"), ("additive", "z"))
            ),
            Refusal({"richer": "nested", "groups": None}, ("subject_frailty=", "groups=")),
            Refusal(
                {"prevalent": "undated", "clock": "semi-markov", "entry": "entry"}
                | {"frailty": FRAILTIES},
                ("onset", "clock", "frailty_at"),
            ),
            Refusal({"baseline": "cox", "onset": "visits"}, COX),
            Refusal({"baseline": "cox", "additive": "z"}, COX),
            NOT_ADDED,
            Refusal({"baseline": "cox", "prevalent": "undated", "term": "onset"}, COX),
            Refusal(
                {"prevalent": "undated", "term": "onset", "entry": "entry", "frailty": FRAILTIES},
                ("onset", "frailty_at"),
            ),
            Refusal({"baseline": "cox", "prevalent": "undated", "clock": "semi-markov"}, COX),
            Refusal(
                {"baseline": "cox", "prevalent": "undated", "entry": "origin"}
                | {"frailty": FRAILTIES},
                COX,
            ),
        ),
    ),
    "DropoutIllnessDeath": Table(
        HAZARDS
        | VISITS
        # With "all found", an illness that no visit saw is found at death or censoring.
        | {"onset": ["exact", "all found", "visits"], "lost": ["column", "gap"]},
        meaningless=(NOBODY_LATE, {"onset": "visits", "lost": "gap"}),
        refusals=(Refusal({"baseline": "cox"}, COX), NOT_ADDED),
    ),
    "AdditiveIllnessDeath": Table(
        HAZARDS
        | {"baseline": ["exponential", "piecewise"], "frailty": [None, "gamma"], "clock": CLOCKS}
        | {"frailty_mean": ["given", "estimated"], "onset": ["exact", "unknown"]}
        | {"method": ["newton", "em"]},
        meaningless=(NOBODY_LATE,),
        refusals=(
            Refusal({"term": "s"}, ("s(z)", "additive")),
            Refusal({"term": SPECIALS}, ("additive",)),
            Refusal({"term": "proportional"}, ("proportional", "fit_constrained")),
        ),
    ),
    "MultiState": Table(
        HAZARDS
        | {"clock": [*CLOCKS, "mixed"], "covariates": [None, "fixed", "changing"]}
        | {"states": ["three", "recovery", "four"], "no_move": [None, "same", "Censored", "code"]},
        meaningless=(NOBODY_LATE,),
        refusals=LATE_IN_A_LATER_STATE,
    ),
    # MultiState at visits. The dates are those of death, of nothing, or of illness and death.
    # With "alive", the last row of a survivor says only that.
    "Panel": Table(
        HAZARDS
        | {"visits": ["deaths", "no dates", "both dated", "alive"], "clock": CLOCKS}
        | {"covariates": [None, "fixed", "changing"], "states": ["three", "recovery", "four"]},
        # Two rows of the ill would not say whether they had recovered in between.
        meaningless=(NOBODY_LATE, {"visits": "both dated", "states": "recovery"}),
        refusals=(
            Refusal({"baseline": "cox"}, ("Cox", "baseline='smooth'")),
            Refusal({"clock": "semi-markov"}, ("semi-markov", "Panel")),
            Refusal({"term": "onset"}, ("onset()", "Panel")),
            *LATE_IN_A_LATER_STATE,
        ),
    ),
    "LongitudinalBivariate": Table(
        {
            "baseline": ["unstructured", "constant", "pspline", "smooth"],
            "link": ["logit", "cloglog", "probit", "log"],
            "rule": ["weighted", "nearest", "conservative", "anticonservative"],
            "penalty": [0.0, 20.0],
            "local_dependence": [True, False],
            "entry": [None, "origin"],
            "prevalent": [None, "dated"],
            "covariates": [None, "fixed", "changing"],
            "onset": ["exact", "unknown"],
            **SAMPLE,
            "term": [*SAMPLE["term"], *SPECIALS[:-1]],
        },
        meaningless=(NOBODY_LATE,),
        refusals=(
            Refusal({"baseline": "constant", "penalty": 20.0}, ("penalty", "PSpline")),
            Refusal({"term": SPECIALS[:-1]}, ("discrete time",)),
        ),
    ),
}


def class_of(model):
    return "MultiState" if model == "Panel" else model


@cache
def cases(model):
    return cover(class_of(model), TABLES[model])
