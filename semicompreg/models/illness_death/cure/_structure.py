"""The illness-death structure with a cured share, and how a model reads ``cure=``."""

from dataclasses import dataclass
from types import MappingProxyType

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._util._exceptions import DataError
from semicompreg.continuous._placement import read_forms
from semicompreg.data.formula._covariates import Covariates
from semicompreg.data.samples._inputs import Formula, Inputs
from semicompreg.data.samples._sample import Sample
from semicompreg.hazards._aft import AFT
from semicompreg.hazards._base import Baselines
from semicompreg.hazards._cure_odds import CureOdds
from semicompreg.hazards._custom import CustomBaseline
from semicompreg.hazards._exponential import Exponential
from semicompreg.hazards._weibull import Weibull
from semicompreg.likelihood._paths import Paths
from semicompreg.models.illness_death._structure import IllnessDeathStructure
from semicompreg.models.illness_death._transitions import ROUTES
from semicompreg.models.illness_death.cure._paths import CurePaths, with_crude_cure
from semicompreg.models.illness_death.cure._process import CureProcess


@dataclass(frozen=True, kw_only=True)
class CureStructure(IllnessDeathStructure):
    #: The right-hand side of the log odds of cure.
    cure: str

    shown = (*IllnessDeathStructure.shown, "cure")
    title = "Illness-death model with a cured share"
    process_type = CureProcess
    paths_type = CurePaths
    fixed_baselines = MappingProxyType({"cure": CureOdds()})
    allows_paths = False

    @property
    def transitions(self) -> dict[str, str]:
        return {**ROUTES, "cure": "never ill"}

    @property
    def has_losses(self) -> bool:
        return False

    @property
    def from_origin(self) -> bool:
        """Being healthy at entry tells of cure, with or without a frailty."""
        return True

    @property
    def distribution_holds_at_origin(self) -> bool:
        return True

    def counts_the_past(self, with_frailty: bool) -> bool:
        return True

    def plain_paths(self, sample: Sample) -> Paths:
        seen = sample.histories
        features = {Feature.CURE: True, Feature.FRAILTY_AT_ENTRY: self.frailty_at == "entry"}
        if seen.entry.any():
            check_together(in_use(features))
        return with_crude_cure(super().plain_paths(sample), seen)

    def without_events(self, title: str, at_risk: float) -> str:
        if title.startswith("cure "):
            return "Everyone falls ill, so no one can be cured. Leave out cure=."
        return super().without_events(title, at_risk)


def with_cure(
    structure: IllnessDeathStructure, cure: str, baseline: Baselines
) -> IllnessDeathStructure:
    if not isinstance(cure, str):
        raise TypeError("cure must be a right-hand side, such as 'arm + age', or '1' for none.")
    illness = read_forms(structure, baseline)["h1"]
    if not isinstance(illness, Exponential | Weibull | AFT):
        called = {}
        if isinstance(illness, CustomBaseline):
            called[Feature.FREE_TAIL] = "a CustomBaseline in h1"
        check_together({Feature.CURE, Feature.FREE_TAIL}, called)
    return CureStructure(**vars(structure), cure=cure)


def with_cure_covariates(inputs: Inputs, endog: object, cure: str, engine: str) -> Inputs:
    if not isinstance(endog, Formula):
        raise TypeError("cure= needs from_formula.")
    right = cure.strip().removeprefix("~")
    side = (endog.reader or Covariates)(right, endog.table, engine, endog.namespace)
    if side.specials:
        raise DataError(f"{next(iter(side.specials))}() does not go in cure=.")
    return inputs._replace(covariates=[*inputs.covariates, side])
