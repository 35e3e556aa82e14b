"""What does not go with what, and what to use. The manual's page of limits is built from this.

Only options and calls are here. A refusal that depends on the values in the data is made where
those are read.
"""

from collections.abc import Collection, Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple, NoReturn


class Feature(StrEnum):
    """An option of a model, or something asked of it. Its value is how messages name it."""

    # The model
    COX = "baseline='cox'"
    EFRON = "Cox(ties='efron')"
    ACCELERATED = "an AFT baseline"
    HEAVY_TAIL = "a frailty on a log-normal, log-logistic or generalised gamma baseline"
    SHARED_BASELINE = "a baseline proportional to another"
    FRAILTY = "frailty="
    NO_FRAILTY = "frailty=None"
    LOADINGS = "loadings=True"
    SUBJECT_FRAILTY = "subject_frailty="
    NO_GROUPS = "groups=None"
    UNGROUPED_LOADINGS = "fit() with loadings=True and no groups="
    SPLINE_BASELINE = "a smooth or other spline baseline"
    NO_COVARIATES = "a formula without covariates"
    CURE = "cure="
    FREE_TAIL = "a smooth, Cox, spline, piecewise or Gompertz baseline in h1"
    FRAILTY_AT_ENTRY = "late entry and frailty_at='entry'"
    ADDITIVE = "additive="
    ADDITIVE_EFFECTS = "additive effects"
    MULTI_STATE = "the multi-state model or a Surv response"
    DROPOUT = "the model of drop-out"
    SEMI_MARKOV = "clock='semi-markov'"
    ONSET = "onset()"
    TV = "tv()"
    WEIGHTED_INTERVALS = "interval_method='weighted'"
    LOG_LINK = "link='log'"
    CONSTRAINTS = "constraints"
    PENALTY = "a penalty"
    DIRECT = "a regression on the risk itself or on a mean count"
    EXCESS_HAZARD = "a model with expected="
    RECURRENT = "a model of recurrent events"
    RATE_MODEL = "recurrent events without a frailty"
    GAP_TIME = "gap time"
    OTHER_THAN_COX = "a baseline other than Cox's"
    MARGINAL_CENSORING = "censoring='marginal'"
    CENSORING_MODEL = "censoring_model="
    OTHER_MODEL = "a multi-state or other model"
    # The data
    ONSET_INTERVALS = "Surv3Interval"
    PANEL = "Panel"
    DASK = "a Dask frame"
    TIME_VARYING = "time_varying="
    CHANGING_COVARIATES = "a covariate that changes during a stay"
    ENTERED = "entered="
    ROUNDING = "rounding="
    TIE_SHIFT = "tie_shift="
    SAMPLING_WEIGHTS = "sampling weights"
    CHANGING_WEIGHTS = "weights that change along a subject's rows"
    FREQUENCY_WEIGHTS = "freq_weights="
    CENSORING_WEIGHTS = "the censoring weights of rule='weighted'"
    CLUSTERS = "clusters"
    # The calls
    TREATMENT_EFFECT = "treatment_effect"
    FIT_MAP = "fit_map"
    FIT_MCMC = "fit_mcmc"
    FIT_REGULARIZED = "fit_regularized"
    FIT_IMPUTED = "fit_imputed"
    CROSS_VALIDATE = "cross_validate"
    CHOICE_BY_AIC = "A regularised fit's choice by AIC or BIC"
    LIKELIHOOD_RATIO = "A likelihood-ratio test"
    PROFILE = "A profile likelihood"
    PARAMETRIC_BOOTSTRAP = "A parametric bootstrap"
    OUTER_PRODUCT = "covjac or bsejac"
    TEST_FRAILTY = "test_frailty"
    TEST_CONSTANT_INTENSITIES = "test_constant_intensities"
    KENDALL_TAU = "kendall_tau"
    RANK_GROUPS = "rank_groups"
    PLOT_FIT = "plot_fit"
    CONTRAST_OF_DEATHS = "contrast() of a rate of death"
    RESIDUALS = "resid_martingale or plot_schoenfeld"
    PATH = "path="
    SEARCH_SPLINES = "search_splines"
    COUNTS = "counts=True"
    EVER = "A probability at times=inf"
    SCHOENFELD = "A test or a plot of proportional hazards"
    FLOOR = "expected= as a floor of mortality"
    SIMULATE = "simulate"
    COMPARE_FITS = "compare_fits"
    NONROBUST = "cov_type='nonrobust'"
    COMPARE_LR_TEST = "compare_lr_test"
    ASSESS = "assess"
    OF_STATES = "A table, a plot or an estimate of states"
    LIFETIME = "discount=, utilities=, expected= or times=inf"
    OF_HISTORY = "past_events= or which='event_free_survival'"
    SURVIVOR_EFFECT = "survivor_effect"
    PRINCIPAL_STRATA = "principal_strata"
    SEPARABLE_EFFECTS = "separable_effects"
    CORRELATION = "correlation"
    SELECTED_START = "start= after a frailty or a cure at the origin"
    LIFELONG_STRATA = "horizon=inf"
    EXACT_TIMES = "A score test, a residual or an estimate without a model"


class Conflict(NamedTuple):
    """None of the ``features`` goes with any of the ``others``."""

    features: Sequence[Feature]
    others: Sequence[Feature]
    cure: str
    #: What follows "since".
    reason: str = ""
    error: type[Exception] = ValueError

    def message(self, feature: str, other: str) -> str:
        if self.reason:
            return f"{feature} does not go with {other}, since {self.reason}. {self.cure}"
        return f"{feature} does not go with {other}. {self.cure}"


_RICHER_FRAILTIES = [Feature.LOADINGS, Feature.SUBJECT_FRAILTY]
_FROM_LIKELIHOODS = [Feature.LIKELIHOOD_RATIO, Feature.PROFILE]
_BAYESIAN = [Feature.FIT_MAP, Feature.FIT_MCMC]
_IN_BOTH_ARMS = [Feature.SURVIVOR_EFFECT, Feature.PRINCIPAL_STRATA]
_OF_A_TREATMENT = [*_IN_BOTH_ARMS, Feature.SEPARABLE_EFFECTS]
_SMOOTH = "Use baseline='smooth', which also has no shape to guess."
_PSEUDO = "they make the likelihood a pseudo-likelihood"
_NO_LIKELIHOOD = "that has no likelihood"
_NEAREST = "rule='nearest' has no weights, but can bias absolute risks."

#: Where several apply, the first is reported.
CONFLICTS = [
    # Baselines and frailties
    Conflict(
        [Feature.EFRON],
        [Feature.FRAILTY],
        reason="a frailty needs a full likelihood",
        cure="Use ties='breslow', or frailty=None.",
    ),
    Conflict(
        [Feature.COX],
        [Feature.DROPOUT],
        reason="it needs every onset's time, and those lost to follow-up fall ill unseen",
        cure=_SMOOTH,
    ),
    Conflict(
        [Feature.COX],
        [Feature.ADDITIVE],
        reason="a step function has no hazard to add to",
        cure=_SMOOTH,
    ),
    Conflict([Feature.SUBJECT_FRAILTY], [Feature.LOADINGS], cure="Choose one of them."),
    Conflict(
        _RICHER_FRAILTIES,
        [Feature.NO_FRAILTY],
        cure="Name a distribution, such as frailty='lognormal'.",
    ),
    Conflict([Feature.SUBJECT_FRAILTY], [Feature.NO_GROUPS], cure="Without groups, use frailty=."),
    Conflict(_RICHER_FRAILTIES, [Feature.ADDITIVE], cure="Give those terms as hazard ratios."),
    Conflict(_RICHER_FRAILTIES, [Feature.WEIGHTED_INTERVALS], cure="Use 'exact'."),
    Conflict(_RICHER_FRAILTIES, [Feature.COX], cure=_SMOOTH),
    Conflict(
        [Feature.UNGROUPED_LOADINGS],
        [Feature.NO_COVARIATES],
        reason="nothing but the baselines' shapes would determine the loadings",
        cure="Add covariates, fix a loading with fit_constrained(), or use fit_map().",
    ),
    Conflict(
        [Feature.UNGROUPED_LOADINGS],
        [Feature.SPLINE_BASELINE],
        reason="a spline can make up for wrong loadings",
        cure="Use baseline='weibull' or 'gompertz', fix a loading with fit_constrained(), or use "
        "fit_map().",
    ),
    # Life tables
    Conflict(
        [Feature.COX],
        [Feature.EXCESS_HAZARD],
        reason="a step function has no hazard to add to the table's",
        cure=_SMOOTH,
    ),
    Conflict([Feature.ADDITIVE], [Feature.EXCESS_HAZARD], cure="Give those terms as ratios."),
    Conflict([Feature.WEIGHTED_INTERVALS], [Feature.EXCESS_HAZARD], cure="Use 'exact'."),
    Conflict(
        [Feature.PANEL],
        [Feature.EXCESS_HAZARD],
        cure="For an illness that is seen at visits, use the illness-death model.",
    ),
    Conflict([Feature.DASK], [Feature.EXCESS_HAZARD], cure="Call its compute() first."),
    Conflict(
        [Feature.FIT_IMPUTED],
        [Feature.EXCESS_HAZARD],
        cure="Impute in another way, and give the fits to pool().",
    ),
    Conflict(
        [Feature.RESIDUALS, Feature.PLOT_FIT, Feature.RANK_GROUPS],
        [Feature.EXCESS_HAZARD],
        reason="it would count the population's deaths as the excess",
        cure="Use check(), test_proportional_hazards() or predict_frailty(), or compare the fit "
        "with net_survival().",
    ),
    Conflict(
        [Feature.CONTRAST_OF_DEATHS],
        [Feature.EXCESS_HAZARD],
        reason="the table's part of it changes with age and date",
        cure="Use intensities() for the excess alone.",
    ),
    Conflict(
        [Feature.KENDALL_TAU],
        [Feature.EXCESS_HAZARD],
        reason="the frailty does not act on the population's deaths",
        cure="Report theta.",
    ),
    # Accelerated failure times
    Conflict(
        [Feature.ACCELERATED],
        [Feature.CHANGING_COVARIATES],
        reason="its hazard would then depend on all the earlier values",
        cure="Give that transition another baseline, or hold each covariate at one value.",
    ),
    Conflict(
        [Feature.ACCELERATED],
        [Feature.TV, Feature.ONSET, Feature.ADDITIVE, Feature.SHARED_BASELINE],
        reason="that needs covariates which multiply the hazard",
        cure="Give that transition another baseline, such as 'smooth'.",
    ),
    Conflict(
        [Feature.ACCELERATED], [Feature.PANEL, Feature.DASK], cure="Use 'weibull' or 'smooth'."
    ),
    Conflict(
        [Feature.SCHOENFELD],
        [Feature.ACCELERATED],
        reason="that does not assume them",
        cure="Use check(), or plot_fit(by=).",
    ),
    Conflict(
        [Feature.EVER],
        [Feature.HEAVY_TAIL],
        reason="many would still be alive after a million lifetimes",
        cure="Give finite times.",
    ),
    # Cure
    Conflict(
        [Feature.CURE],
        [Feature.MULTI_STATE],
        reason="the cured are spared an illness, and still die",
        cure="Give the illness and the death, as Surv3. For one event, the hazard of "
        "baseline='gompertz' can die away.",
    ),
    Conflict(
        [Feature.CURE],
        [Feature.FREE_TAIL],
        reason="that can fall to 0, and so leaves the cured share open",
        cure="Give h1 a distribution, as in baseline={'h1': 'weibull'}.",
    ),
    Conflict(
        [Feature.CURE],
        [Feature.FRAILTY_AT_ENTRY],
        reason="the cured share is that at the origin",
        cure="Use frailty_at='origin'.",
    ),
    Conflict([Feature.CURE], [Feature.COX], cure=_SMOOTH),
    Conflict(
        [Feature.CURE],
        [
            *_RICHER_FRAILTIES,
            Feature.ADDITIVE,
            Feature.TIME_VARYING,
            Feature.WEIGHTED_INTERVALS,
            Feature.DASK,
        ],
        cure="Leave out one of them.",
    ),
    Conflict(
        [Feature.PLOT_FIT, Feature.SCHOENFELD, Feature.RESIDUALS, Feature.KENDALL_TAU],
        [Feature.CURE],
        reason="it takes everyone to be at risk of the illness",
        cure="Use check(), or set aalen_johansen() beside predict(average=True).",
    ),
    Conflict([Feature.SEARCH_SPLINES], [Feature.CURE], cure="Use compare_distributions()."),
    Conflict([Feature.COUNTS], [Feature.CURE], cure="Use rates()."),
    Conflict(
        [Feature.SIMULATE, Feature.PARAMETRIC_BOOTSTRAP],
        [Feature.CURE],
        cure="Resample the subjects, or give the parameters to simulate_illness_death().",
    ),
    # States seen at visits
    Conflict(
        [Feature.COX],
        [Feature.PANEL],
        reason="a Cox baseline needs the time of each move, which visits do not give",
        cure="Use baseline='smooth' or Piecewise(cuts).",
    ),
    Conflict(
        [Feature.SEMI_MARKOV, Feature.ONSET, Feature.ENTERED, Feature.ROUNDING, Feature.TIE_SHIFT],
        [Feature.PANEL],
        reason="it needs the time of each move",
        cure="Leave it out.",
    ),
    Conflict(
        [Feature.EXACT_TIMES],
        [Feature.PANEL],
        reason="it needs the time of each move",
        cure="To check the fit, use prevalence() and plot_fit(), or compare_lr_test() with a "
        "richer model.",
    ),
    # Dask frames
    Conflict(
        [Feature.COX], [Feature.DASK], reason="its risk sets span the partitions", cure=_SMOOTH
    ),
    Conflict(
        _RICHER_FRAILTIES, [Feature.DASK], cure="Call compute() on it, or on a sample, first."
    ),
    Conflict([Feature.ADDITIVE], [Feature.DASK], cure="Leave it out, or call compute() first."),
    Conflict([Feature.WEIGHTED_INTERVALS], [Feature.DASK], cure="Use 'exact'."),
    Conflict(
        [Feature.TIME_VARYING],
        [Feature.DASK],
        cure="Give covariates that change as spells, to a multi-state model.",
    ),
    Conflict([Feature.PANEL], [Feature.DASK], cure="Call its compute() first.", error=TypeError),
    Conflict(_BAYESIAN, [Feature.DASK], cure="With so many rows, use fit()."),
    # Fine and Gray's model, and pseudo-values
    Conflict(
        [*_BAYESIAN, Feature.FIT_REGULARIZED],
        [Feature.DIRECT],
        reason=_NO_LIKELIHOOD,
        cure="Use fit(), or a model of the hazards.",
    ),
    Conflict(
        [Feature.FIT_IMPUTED],
        [Feature.DIRECT],
        reason=_NO_LIKELIHOOD,
        cure="Impute in another way, and give the fits to pool().",
    ),
    Conflict(
        [*_FROM_LIKELIHOODS, Feature.NONROBUST, Feature.OUTER_PRODUCT],
        [Feature.DIRECT],
        reason=_NO_LIKELIHOOD,
        cure="Use the default sandwich, with Wald tests, or the bootstrap.",
    ),
    Conflict(
        [Feature.COMPARE_FITS],
        [Feature.DIRECT],
        reason=_NO_LIKELIHOOD,
        cure="Use effects_table().",
    ),
    Conflict(
        [Feature.SIMULATE, Feature.PARAMETRIC_BOOTSTRAP],
        [Feature.DIRECT],
        reason="that leaves the other events unspecified",
        cure="Resample the subjects, or draw from a model of the hazards.",
    ),
    # Recurrent events
    Conflict(
        [Feature.ONSET, Feature.SHARED_BASELINE],
        [Feature.RECURRENT],
        cure="For the time since the last event use clock='semi-markov', and give events and "
        "death a baseline each.",
    ),
    Conflict(
        [Feature.OF_STATES],
        [Feature.RECURRENT],
        reason="an event leaves the state as it was",
        cure="Use predict(), plot_fit() or mean_events().",
    ),
    Conflict(
        [Feature.ASSESS, Feature.CROSS_VALIDATE],
        [Feature.RECURRENT],
        reason="it scores the risk of one event",
        cure="Use check() and plot_fit().",
    ),
    Conflict([Feature.LIFETIME], [Feature.RECURRENT], cure="Give finite times=, and no more."),
    Conflict([Feature.PATH], [Feature.GAP_TIME], cure="Hold each covariate at one value."),
    Conflict(
        [
            Feature.COMPARE_LR_TEST,
            Feature.PROFILE,
            Feature.OUTER_PRODUCT,
            Feature.PARAMETRIC_BOOTSTRAP,
            Feature.CHOICE_BY_AIC,
            Feature.FIT_IMPUTED,
            Feature.OF_HISTORY,
            *_BAYESIAN,
        ],
        [Feature.RATE_MODEL],
        reason="it would take one person's events as independent",
        cure="Fit with a frailty. Wald tests and the resampling bootstrap need none.",
    ),
    # A treatment's total effect
    Conflict(
        [Feature.OTHER_THAN_COX, Feature.ONSET_INTERVALS],
        [Feature.TREATMENT_EFFECT],
        cure="Fit a model of the hazards, whose compare_scenarios() is the g-formula.",
    ),
    Conflict(
        [Feature.EFRON],
        [Feature.TREATMENT_EFFECT],
        reason="its risks multiply the chances at each time, which Breslow's rule estimates",
        cure="Use baseline='cox'.",
    ),
    Conflict([Feature.DASK], [Feature.TREATMENT_EFFECT], cure="Call its compute() first."),
    Conflict([Feature.CENSORING_MODEL], [Feature.MARGINAL_CENSORING], cure="Choose one of them."),
    # Other ways to fit
    Conflict(
        _BAYESIAN,
        [Feature.SAMPLING_WEIGHTS],
        reason=_PSEUDO,
        cure="For counts of identical subjects, use freq_weights=.",
    ),
    Conflict(_BAYESIAN, [Feature.CENSORING_WEIGHTS], reason=_PSEUDO, cure=_NEAREST),
    Conflict(
        [Feature.FIT_MCMC],
        [Feature.COX],
        reason="the jumps of a Cox baseline have no prior",
        cure="Use baseline='smooth' or Piecewise(cuts), or fit_map().",
    ),
    Conflict(
        [Feature.FIT_MCMC],
        [Feature.ADDITIVE_EFFECTS, Feature.LOG_LINK],
        reason="a sampler cannot follow the limits on the parameters",
        cure="Use fit_map().",
    ),
    Conflict(
        [Feature.FIT_REGULARIZED], [Feature.CONSTRAINTS], cure="Use fusion= to share effects."
    ),
    Conflict(
        [Feature.FIT_REGULARIZED],
        [Feature.ADDITIVE_EFFECTS],
        reason="they must keep every hazard above 0",
        cure="Use a model in which all the effects multiply the hazard.",
    ),
    Conflict(
        [Feature.FIT_REGULARIZED],
        [Feature.LOG_LINK],
        reason="that bounds the effects",
        cure="Use another link.",
    ),
    Conflict(
        [Feature.CHOICE_BY_AIC],
        [Feature.SAMPLING_WEIGHTS, Feature.CENSORING_WEIGHTS],
        reason=_PSEUDO,
        cure="Use criterion='cv'.",
    ),
    Conflict(
        [Feature.FIT_IMPUTED, Feature.CROSS_VALIDATE],
        [Feature.FREQUENCY_WEIGHTS],
        reason="a row's subjects would have to be treated apart",
        cure="Repeat the rows.",
    ),
    Conflict(
        [Feature.FIT_IMPUTED],
        [Feature.CHANGING_WEIGHTS],
        cure="Impute in another way, and give the fits to pool().",
    ),
    # Tests and intervals
    Conflict(_FROM_LIKELIHOODS, [Feature.PENALTY], cure="Use Wald tests or the bootstrap."),
    Conflict(
        _FROM_LIKELIHOODS,
        [Feature.SAMPLING_WEIGHTS],
        reason=_PSEUDO,
        cure="Use Wald tests or the bootstrap; for counts of identical subjects, use "
        "freq_weights=.",
    ),
    Conflict(
        _FROM_LIKELIHOODS,
        [Feature.CENSORING_WEIGHTS],
        reason=_PSEUDO,
        cure=f"Use Wald tests or the bootstrap. {_NEAREST}",
    ),
    Conflict(
        [Feature.TEST_FRAILTY],
        [Feature.LOADINGS],
        reason="loadings mean nothing without a frailty",
        cure="Test it in the fit without loadings.",
    ),
    Conflict(
        [Feature.TEST_CONSTANT_INTENSITIES],
        [Feature.CLUSTERS],
        reason="it takes subjects as independent",
        cure="Test the baseline's parameters with wald_test().",
    ),
    Conflict(
        [Feature.OUTER_PRODUCT],
        [Feature.SAMPLING_WEIGHTS, Feature.CENSORING_WEIGHTS],
        reason="it would depend on the weights' scale",
        cure="Use the sandwich: covjhj and bsejhj.",
    ),
    Conflict(
        [Feature.PARAMETRIC_BOOTSTRAP],
        [Feature.SAMPLING_WEIGHTS, Feature.CLUSTERS],
        reason="its replicas know nothing of them",
        cure="Use kind='resample'.",
    ),
    # What a treatment did, from a fit
    Conflict(
        [*_OF_A_TREATMENT, Feature.CORRELATION],
        [Feature.OTHER_MODEL, Feature.DROPOUT],
        cure="Fit the illness-death model, or use compare_scenarios() for the total effect.",
    ),
    Conflict(
        [*_OF_A_TREATMENT, Feature.CORRELATION],
        [Feature.DASK],
        cure="Give exog= rows that are in memory, such as a sample of it.",
    ),
    Conflict(
        _OF_A_TREATMENT,
        [Feature.TIME_VARYING],
        reason="the treatment may change those covariates, or be changed by them",
        cure="Fit with the values at the start of treatment.",
    ),
    Conflict(
        _OF_A_TREATMENT,
        [Feature.SELECTED_START],
        reason="those still healthy then would be other people in each arm",
        cure="Leave out start=. With late entry, fit with frailty_at='entry' or frailty=None.",
    ),
    Conflict(
        _IN_BOTH_ARMS,
        [*_RICHER_FRAILTIES, Feature.CURE, Feature.EXCESS_HAZARD, Feature.ADDITIVE_EFFECTS],
        reason="it joins a person's two arms by one frailty that multiplies hazard ratios",
        cure="Fit without that, or use separable_effects() or compare_scenarios().",
    ),
    Conflict(
        [Feature.LIFELONG_STRATA],
        [Feature.COX],
        reason="that ends with the data",
        cure="Give a horizon within the follow-up.",
    ),
    Conflict(
        [Feature.CORRELATION],
        [Feature.EXCESS_HAZARD],
        cure="Fit the deaths from all causes, without the table.",
    ),
    # Predictions, tables and plots
    Conflict(
        [Feature.PATH],
        [Feature.ADDITIVE_EFFECTS, *_RICHER_FRAILTIES],
        cure="Hold each covariate at one value.",
    ),
    Conflict(
        [Feature.FLOOR],
        [Feature.COX],
        reason="a step function has no hazard to compare with the table's",
        cure=_SMOOTH,
    ),
    Conflict(
        [Feature.FLOOR],
        [Feature.ADDITIVE_EFFECTS, Feature.DROPOUT, *_RICHER_FRAILTIES],
        cure="Give finite times=, or fit illness and death with hazard ratios and one frailty.",
    ),
    Conflict(
        [Feature.KENDALL_TAU],
        _RICHER_FRAILTIES,
        reason="it is no function of theta alone there",
        cure="Report the frailty's own parameters.",
    ),
    Conflict(
        [Feature.RANK_GROUPS],
        [Feature.COX],
        cure="Use baseline='smooth', or predict_frailty(std=True) for the frailties alone.",
    ),
    Conflict(
        [Feature.PLOT_FIT],
        _RICHER_FRAILTIES,
        cure="Use check(), or set aalen_johansen() beside predict(average=True). A model of "
        "recurrent events does have this plot.",
    ),
]


def in_use(whether: Mapping[Feature, object]) -> set[Feature]:
    """The features whose value is true."""
    return {feature for feature, is_used in whether.items() if is_used}


def check_together(
    features: Collection[Feature], called: Mapping[Feature, str] | None = None
) -> None:
    """Refuse the first two that conflict. ``called`` has any more exact names for the message."""
    called = called or {}
    for conflict in CONFLICTS:
        firsts = [feature for feature in conflict.features if feature in features]
        seconds = [feature for feature in conflict.others if feature in features]
        if firsts and seconds:
            first, second = (called.get(found[0], found[0]) for found in (firsts, seconds))
            raise conflict.error(conflict.message(first, second))


def refuse_together(call: Feature, other: Feature, called: str | None = None) -> NoReturn:
    """Raise the error of two features that are in the table. ``called`` is a name for the first."""
    check_together({call, other}, {call: called or call})
    raise AssertionError(f"The table has no conflict of {call} with {other}.")
