"""Each model's options. A new value joins the cases as soon as it is listed here.

An option in ``PASSED_ON`` goes to the model as it is. The others also shape the process, in
``truth``, or the data, in ``cohorts``.
"""

from functools import cache

from .accelerated import DISTRIBUTIONS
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
#: s() is refused because it has the same variable.
NOT_ADDED = Refusal({"additive": "z", "term": ["s", *SPECIALS, "proportional"]}, ("additive=",))
#: z has two values, so its ratio and its excess cannot be told apart on a constant hazard.
RATIO_OR_EXCESS = {"baseline": "exponential", "term": "shared", "additive": "z"}
LATE_IN_A_LATER_STATE = tuple(
    Refusal({"entry": "origin", **way, "frailty": FRAILTIES}, ("frailty_at", "Late entry", "state"))
    for way in ({"prevalent": "dated"}, {"states": "recovery"})
)
RICHER = ["loadings", "nested"]
UNSEEN = ["visits", "unknown"]
SPLINES = ["bspline", "royston-parmar", "smooth"]
LONE_LOADINGS = {"richer": "loadings", "groups": None}
NO_TERMS = {"covariates": None, "term": [None, "strata", "offset", "proportional"]}
RESETTING = ["semi-markov", "mixed"]
#: What the choice of the clock and rounded times are paired with.
DEFAULTS = {
    "frailty": [None, "gamma"],
    "entry": [None, "origin"],
    "covariates": [None, "fixed"],
    "term": [None, "offset", "strata"],
    "weights": [None, "sampling"],
    "clusters": [None, "few"],
}
#: The options of the methods that model no hazard.
RISKS = {
    "response": ["Surv3", "Spell", "Surv"],
    "entry": [None, "origin"],
    **{option: SAMPLE[option] for option in ("weights", "clusters", "engine")},
    "censoring": [*SAMPLE["censoring"], "by covariate"],
}
DIRECT = RISKS | {"start": [None, "later"], "term": [None, "s", "offset", "tv"]}
NO_SPECIALS = tuple(Refusal({"term": term}, (f"{term}()",)) for term in DIRECT["term"][1:])
#: What accelerated failure times are paired with.
ACCELERATED = {
    "baseline": DISTRIBUTIONS,
    "frailty": [None, "gamma", "lognormal"],
    "entry": [None, "origin", "entry"],
    "covariates": [None, "fixed"],
    "term": [None, "s", "shared", "strata", "offset", "tv", "onset", "proportional"],
    "weights": SAMPLE["weights"],
    "clusters": [None, "few"],
    "clock": CLOCKS,
}
NOT_ACCELERATED = tuple(
    Refusal({"term": term}, ("AFT", word))
    for term, word in (("tv", "tv()"), ("onset", "onset()"), ("proportional", "proportional"))
)


def _with_each(condition, **partners):
    """The condition joined to each of the partners in turn."""
    return tuple(condition | {option: values} for option, values in partners.items())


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
            Refusal(LONE_LOADINGS | {"baseline": SPLINES}, ("loadings=", "groups=", "baseline")),
            Refusal(LONE_LOADINGS | NO_TERMS, ("loadings=", "groups=", "covariates")),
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
        # A lone subject has at most two events, so its loadings need times that are seen.
        undetermined=(LONE_LOADINGS | {"onset": UNSEEN}, RATIO_OR_EXCESS),
        slow=(
            {"richer": RICHER},
            *_with_each(
                {"richer": RICHER},
                onset=UNSEEN,
                prevalent="undated",
                baseline="smooth",
                term=["s", "tv"],
                groups=None,
                clusters=["copies", "few"],
            ),
            *_with_each(
                {"groups": 3, "frailty": FRAILTIES, "onset": UNSEEN},
                baseline="smooth",
                term=["s", "tv"],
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
        undetermined=(RATIO_OR_EXCESS,),
        slow=_with_each({"groups": 3, "frailty": FRAILTIES}, baseline="smooth", term=["s", "tv"]),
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
        # Predictions that solve for renewals at each value of the frailty.
        slow=(
            {"frailty": FRAILTIES, "clock": RESETTING, "states": "recovery"},
            *_with_each(
                {"frailty": FRAILTIES, "baseline": "cox"},
                clock=RESETTING,
                states="recovery",
                term="onset",
                clusters="few",
            ),
            {"frailty": FRAILTIES, "term": "onset"},
            *_with_each(
                {"frailty": FRAILTIES, "term": "onset"},
                baseline=SPLINES,
                states=["recovery", "four"],
            ),
        ),
        also=(
            {"frailty": "gamma", "clock": "semi-markov", "states": "recovery"}
            | {"baseline": "weibull", "covariates": None, "term": None, "clusters": None},
            {"frailty": "gamma", "clock": "semi-markov", "states": "three"}
            | {"baseline": "cox", "covariates": None, "term": None, "clusters": None},
        ),
    ),
    # MultiState at visits. The dates are those of death, of nothing, or of illness and death.
    # With "alive", the last row of a survivor says only that.
    "Panel": Table(
        HAZARDS
        | {"baseline": [*HAZARDS["baseline"], "default"]}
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
        # The likelihood needs matrix exponentials at each value of the frailty, and many of them
        # where the rates change smoothly.
        slow=(
            {"frailty": FRAILTIES},
            *_with_each(
                {"frailty": FRAILTIES},
                states=["recovery", "four"],
                clusters=["copies", "few"],
                weights=["sampling", "frequency"],
            ),
            *_with_each(
                {"frailty": FRAILTIES, "states": ["recovery", "four"]},
                baseline=["weibull", "gompertz", "default", *SPLINES],
                term=["s", "tv"],
            ),
            *_with_each(
                {"frailty": FRAILTIES, "baseline": ["default", "smooth"]},
                covariates=["fixed", "changing"],
                term=["tv", "steps", "strata"],
                entry=["origin", "entry"],
                weights=["sampling", "frequency"],
                clusters=["copies", "few"],
            ),
            *_with_each(
                {"frailty": FRAILTIES, "term": "s"},
                baseline=["weibull", "gompertz", "default", *SPLINES],
                covariates=["fixed", "changing"],
                entry=["origin", "entry"],
                weights=["sampling", "frequency"],
                clusters=["copies", "few"],
            ),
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
    # With "auto_clock" the model is not told the clock. With "rounded", times are whole months.
    "IllnessDeathDefaults": Table(
        DEFAULTS
        | {"baseline": ["weibull", "piecewise", "smooth"], "clock": CLOCKS, "onset": ["exact"]}
        | {"auto_clock": [True, False], "rounded": [True, False]},
        # The table of IllnessDeath has these.
        meaningless=({"auto_clock": False, "rounded": False},),
    ),
    "MultiStateDefaults": Table(
        DEFAULTS
        | {"baseline": ["weibull", "piecewise", "smooth"], "clock": [*CLOCKS, "mixed"]}
        | {"auto_clock": [True], "states": ["three", "four"]},
        slow=({"frailty": "gamma", "baseline": "smooth", "states": "four"},),
    ),
    "IllnessDeathAccelerated": Table(
        ACCELERATED
        | {"onset": ["exact", "visits", "unknown"], "prevalent": [None, "dated"]}
        | {"groups": [None, 3], "cure": [None, True]},
        meaningless=({"entry": None, "prevalent": "dated"},),
        refusals=(
            *NOT_ACCELERATED,
            Refusal({"cure": True, "entry": "entry"}, ("cure=", "frailty_at")),
        ),
        slow=(
            {"baseline": ["gamma", "gengamma"], "onset": UNSEEN},
            {"baseline": ["gamma", "gengamma"], "frailty": FRAILTIES},
            {"groups": 3, "onset": UNSEEN},
        ),
    ),
    "MultiStateAccelerated": Table(
        ACCELERATED
        | {"frailty": [None, "gamma"], "covariates": [None, "fixed", "changing"]}
        | {"term": [None, "strata"], "states": ["three", "recovery", "four"]},
        refusals=(
            Refusal({"covariates": "changing"}, ("accelerated", "changes")),
            Refusal(
                {"entry": "origin", "states": "recovery", "frailty": "gamma"},
                ("frailty_at", "Late entry", "state"),
            ),
        ),
        slow=({"baseline": ["gamma", "gengamma"], "frailty": FRAILTIES},),
    ),
    "LifeTables": Table(
        {
            "response": ["Surv3", "visits", "Spell", "Surv"],
            "baseline": ["weibull", "smooth"],
            "frailty": [None, "gamma"],
            "clock": CLOCKS,
            "entry": [None, "origin"],
            "weights": [None, "sampling"],
            "clusters": [None, "copies"],
            "unit": ["years", "days", "differences"],
        },
        # One event for each subject says next to nothing of a frailty.
        meaningless=({"response": "Surv", "frailty": "gamma"},),
    ),
    "LifeTablesCured": Table(
        {
            "cure": [True],
            "response": ["Surv3", "visits"],
            "baseline": ["weibull"],
            "frailty": [None, "gamma"],
            "clock": CLOCKS,
            "entry": [None, "origin"],
            "weights": [None, "sampling"],
            "clusters": [None, "copies"],
            "unit": ["years", "days"],
        }
    ),
    "Lifetimes": Table(
        {
            "table": ["floor", "in the fit", None],
            "discount": [0.035, None],
            "horizon": ["lifetime", "12 years"],
            "response": ["Surv3", "Spell"],
            "frailty": [None, "gamma"],
            "clock": CLOCKS,
            "unit": ["years", "days", "differences"],
        },
        # Those lives cannot be followed to their ends.
        meaningless=({"table": None, "discount": None, "horizon": "lifetime"},),
    ),
    "RecurrentEvents": Table(
        {
            "baseline": ["weibull", "exponential", "piecewise", "smooth", "cox", "aft"],
            "frailty": [*FRAILTIES, None],
            "loadings": [False, True],
            "clock": CLOCKS,
            "auto_clock": [False, True],
            "late": [False, True],
            "gaps": [False, True],
            "covariates": ["fixed", "changing"],
            "term": [None, "s", "strata", "offset", "tv"],
            "weights": SAMPLE["weights"],
            "clusters": [None, "few"],
            "engine": SAMPLE["engine"],
        },
        # An event in a gap would restart gap time unseen.
        meaningless=({"gaps": True, "clock": "semi-markov"},),
        refusals=(
            Refusal({"loadings": True, "frailty": None}, ("loadings=", "frailty=")),
            Refusal({"loadings": True, "baseline": "cox"}, ("loadings=", "baseline=")),
            Refusal({"baseline": "aft", "covariates": "changing"}, ("accelerated", "changes")),
            Refusal({"baseline": "aft", "term": "tv"}, ("AFT", "tv()")),
            Refusal({"late": True, "clock": "semi-markov"}, ("last event", "clock=")),
        ),
        # "auto" is then the Markov clock, which would not be the true one.
        undetermined=({"clock": "semi-markov", "auto_clock": True, "frailty": None},),
    ),
    "TreatmentEffect": Table(
        {
            "method": ["aipw", "ipw", "g-formula"],
            "response": ["Surv3", "Surv"],
            "which": ["cumulative_incidence", "time_in_state", "state_probabilities", "survival"],
            "term": [None, "interaction", "strata", "tv", "s"],
            "censoring": ["covariates", "Cox", "marginal"],
            # The working model that lacks a confounder.
            "wrong": [None, "outcome", "treatment"],
            "onset": ["exact", "unknown"],
            **{option: SAMPLE[option] for option in ("weights", "clusters", "engine")},
            "baseline": ["cox", "weibull"],
            "entry": [None, "origin"],
            "arms": ["two", "three"],
        },
        meaningless=(
            {"method": "g-formula", "wrong": "outcome"},
            {"method": "ipw", "wrong": "treatment"},
            {"wrong": "outcome", "term": ["interaction", "strata", "tv", "s"]},
        ),
        refusals=(
            *(Refusal({"term": term}, (f"{term}()",)) for term in ("tv", "s")),
            Refusal({"baseline": "weibull"}, ("baseline", "compare_scenarios")),
            Refusal({"entry": "origin"}, ("late entry",)),
            Refusal({"arms": "three"}, ("two arms", "subset=")),
        ),
    ),
    # The estimands of a treatment that come from a fit. Their own refusals are among the checks.
    "IllnessDeathCounterfactual": Table(
        {
            "counterfactual": [True],
            "baseline": ["weibull", "piecewise", "smooth", "cox", "lognormal"],
            "frailty": [None, *FRAILTIES],
            "clock": CLOCKS,
            "entry": [None, "origin", "entry"],
            "covariates": ["fixed"],
            "onset": ["exact"],
            "term": [None, "s", "strata", "tv", "onset", "proportional"],
            "weights": [None, "sampling"],
            "clusters": [None, "few"],
            "groups": [None, 3],
            "cure": [None, True],
        },
        # The other tables have the refusals of these fits.
        meaningless=(
            {"baseline": "lognormal", "term": ["tv", "onset", "proportional"]},
            {"cure": True, "baseline": ["weibull", "piecewise", "smooth", "cox"]},
            {"cure": True, "term": ["tv", "onset", "proportional"]},
            {"cure": True, "entry": "entry"},
        ),
    ),
    "FirstTables": Table(RISKS),
    "FineGray": Table(DIRECT, refusals=NO_SPECIALS),
    "PseudoRegression": Table(
        DIRECT
        | {"which": ["cumulative_incidence", "state_probabilities", "time_in_state", "survival"]}
        | {"link": [None, "log", "cloglog", "identity"]},
        refusals=(
            *NO_SPECIALS,
            Refusal({"entry": "origin", "start": None}, ("start",)),
            Refusal({"which": "time_in_state", "link": "cloglog"}, ("link",)),
        ),
    ),
}


def class_of(table):
    """The name of the model whose options a table has."""
    for suffix in ("Defaults", "Accelerated", "Cured", "Counterfactual"):
        table = table.removesuffix(suffix)
    return "MultiState" if table == "Panel" else table


@cache
def cases(table):
    return cover(class_of(table), TABLES[table])
