"""Regression for semi-competing risks, built on statsmodels.

The names in ``__all__`` are the public interface. The subpackages, but for ``datasets``, are
private and may change.
"""

from semicompreg import datasets
from semicompreg._util._exceptions import (
    BoundaryWarning,
    DataError,
    DataWarning,
    ExtrapolationWarning,
    TieWarning,
)
from semicompreg._version import __version__
from semicompreg.assessment._assessment import Assessment
from semicompreg.base._comparison import compare_fits, effects_table
from semicompreg.base._draws import Draws
from semicompreg.base._posterior_results import PosteriorResults
from semicompreg.base._regularized_results import RegularizedResults
from semicompreg.base._spline_search import SplineSearch
from semicompreg.base._storage import _restore as _restore  # every saved fit names it here
from semicompreg.base._storage import load
from semicompreg.cross_validation._cross_validation import cross_validate
from semicompreg.data.life_tables._table import LifeTable
from semicompreg.data.registry._adtte import surv3_from_adtte
from semicompreg.data.registry._long import spells_from_tables, surv3_from_tables
from semicompreg.data.registry._recurrences import recurrent_from_tables
from semicompreg.data.registry._splitting import split_spells
from semicompreg.data.registry._wide import spells_from_dates, spells_from_wide
from semicompreg.data.responses._panel import Panel
from semicompreg.data.responses._recurrent import Recurrent
from semicompreg.data.responses._spell import Spell
from semicompreg.data.responses._surv import Surv
from semicompreg.data.responses._surv3 import Surv3, Surv3Interval
from semicompreg.hazards._aft import AFT
from semicompreg.hazards._bspline import BSpline
from semicompreg.hazards._cox import Cox
from semicompreg.hazards._custom import CustomBaseline
from semicompreg.hazards._exponential import Exponential
from semicompreg.hazards._gompertz import Gompertz
from semicompreg.hazards._piecewise import Piecewise
from semicompreg.hazards._royston_parmar import RoystonParmar
from semicompreg.hazards._smooth import Smooth
from semicompreg.hazards._weibull import Weibull
from semicompreg.imputation._fit_imputed import fit_imputed
from semicompreg.imputation._pooled import PooledResults, pool
from semicompreg.inference._bootstrap import BootstrapResults
from semicompreg.inference._checks import ModelCheck
from semicompreg.inference._likelihood_ratio import LikelihoodRatioTest
from semicompreg.inference._schoenfeld import ProportionalHazardsTest
from semicompreg.models.additive._generator import simulate_additive
from semicompreg.models.additive._model import AdditiveIllnessDeath
from semicompreg.models.additive._results import AdditiveIllnessDeathResults
from semicompreg.models.dropout._generator import simulate_dropout
from semicompreg.models.dropout._model import DropoutIllnessDeath
from semicompreg.models.fine_gray._model import FineGray
from semicompreg.models.fine_gray._results import FineGrayResults
from semicompreg.models.ghosh_lin._model import GhoshLin
from semicompreg.models.ghosh_lin._results import GhoshLinResults
from semicompreg.models.illness_death._generator import simulate_illness_death
from semicompreg.models.illness_death._model import IllnessDeath
from semicompreg.models.illness_death._results import IllnessDeathResults
from semicompreg.models.longitudinal._generator import simulate_longitudinal
from semicompreg.models.longitudinal._model import LongitudinalBivariate
from semicompreg.models.longitudinal._results import LongitudinalBivariateResults, Sensitivity
from semicompreg.models.longitudinal.likelihood._trends import PSpline
from semicompreg.models.multistate._generator import simulate_multistate
from semicompreg.models.multistate._model import MultiState
from semicompreg.models.multistate._results import MultiStateResults
from semicompreg.models.pseudo._model import PseudoRegression, pseudo_values
from semicompreg.models.pseudo._results import PseudoRegressionResults
from semicompreg.models.recurrent._generator import simulate_recurrent
from semicompreg.models.recurrent._model import RecurrentEvents
from semicompreg.models.recurrent._results import RecurrentEventsResults
from semicompreg.nonparametric._from_formula import (
    aalen_johansen,
    compare_groups,
    gray_test,
    logrank_test,
    median_follow_up,
    nelson_aalen,
    outcome_table,
    rates,
    smoothed_hazards,
)
from semicompreg.nonparametric._observed_curves import ObservedCurves
from semicompreg.nonparametric._rank_tests import RankTest
from semicompreg.nonparametric.recurrent._from_formula import mean_events, win_ratio
from semicompreg.nonparametric.recurrent._mean_events import ObservedCounts
from semicompreg.nonparametric.recurrent._win_ratio import WinRatio
from semicompreg.nonparametric.relative._from_formula import (
    expected_survival,
    net_survival,
    smr,
    years_lost,
)
from semicompreg.prediction._prediction import Prediction
from semicompreg.reporting._effects_table import EffectsTable
from semicompreg.reporting._subgroups import SubgroupEffects
from semicompreg.reporting._treatment import TreatmentEffect
from semicompreg.simulation._sample_size import SampleSize, sample_size
from semicompreg.simulation._study import StudyResults, run_study
from semicompreg.treatment._effect import treatment_effect
from semicompreg.trials._distributions import DistributionComparison, compare_distributions
from semicompreg.trials._subgroups import subgroup_effects

__all__ = [
    "AFT",
    "AdditiveIllnessDeath",
    "AdditiveIllnessDeathResults",
    "Assessment",
    "BSpline",
    "BootstrapResults",
    "BoundaryWarning",
    "Cox",
    "CustomBaseline",
    "DataError",
    "DataWarning",
    "DistributionComparison",
    "Draws",
    "DropoutIllnessDeath",
    "EffectsTable",
    "Exponential",
    "ExtrapolationWarning",
    "FineGray",
    "FineGrayResults",
    "GhoshLin",
    "GhoshLinResults",
    "Gompertz",
    "IllnessDeath",
    "IllnessDeathResults",
    "LifeTable",
    "LikelihoodRatioTest",
    "LongitudinalBivariate",
    "LongitudinalBivariateResults",
    "ModelCheck",
    "MultiState",
    "MultiStateResults",
    "ObservedCounts",
    "ObservedCurves",
    "PSpline",
    "Panel",
    "Piecewise",
    "PooledResults",
    "PosteriorResults",
    "Prediction",
    "ProportionalHazardsTest",
    "PseudoRegression",
    "PseudoRegressionResults",
    "RankTest",
    "Recurrent",
    "RecurrentEvents",
    "RecurrentEventsResults",
    "RegularizedResults",
    "RoystonParmar",
    "SampleSize",
    "Sensitivity",
    "Smooth",
    "Spell",
    "SplineSearch",
    "StudyResults",
    "SubgroupEffects",
    "Surv",
    "Surv3",
    "Surv3Interval",
    "TieWarning",
    "TreatmentEffect",
    "Weibull",
    "WinRatio",
    "__version__",
    "aalen_johansen",
    "compare_distributions",
    "compare_fits",
    "compare_groups",
    "cross_validate",
    "datasets",
    "effects_table",
    "expected_survival",
    "fit_imputed",
    "gray_test",
    "load",
    "logrank_test",
    "mean_events",
    "median_follow_up",
    "nelson_aalen",
    "net_survival",
    "outcome_table",
    "pool",
    "pseudo_values",
    "rates",
    "recurrent_from_tables",
    "run_study",
    "sample_size",
    "simulate_additive",
    "simulate_dropout",
    "simulate_illness_death",
    "simulate_longitudinal",
    "simulate_multistate",
    "simulate_recurrent",
    "smoothed_hazards",
    "smr",
    "spells_from_dates",
    "spells_from_tables",
    "spells_from_wide",
    "split_spells",
    "subgroup_effects",
    "surv3_from_adtte",
    "surv3_from_tables",
    "treatment_effect",
    "win_ratio",
    "years_lost",
]
