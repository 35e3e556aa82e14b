"""The process and the records for methods that model no hazard: tables and direct regressions.

Its hazards are those under which the illness has proportional subdistribution hazards, so one
cohort serves Fine-Gray, pseudo-values and the descriptive estimates.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import stats

from .cohorts import Cohort, exact_record, in_few_clusters, is_late, long_record, recruit, repeated
from .counts import FEW_CLUSTERS, POPULATION, mean_and_error
from .cover import Case
from .ledger import LIMIT
from .lives import NO_MOVE, Move, Process, live

STATES = ["healthy", "ill", "dead", "dead"]
#: The log subdistribution hazard ratio of x, and its log hazard ratio for the death of the ill.
EFFECT, EFFECT_ON_THE_ILL = 0.5, 0.3
_CEILING = 0.6


def _first_events(people, time):
    """The hazards of illness and of death without it. Each level of z has a baseline of its own."""
    share, power = 0.45 + 0.15 * people["z"], np.exp(EFFECT * people["x"])
    left = 1 - share * (1 - np.exp(-0.25 * time))
    spared = (1 - share) ** power
    healthy = left**power - spared * (1 - np.exp(-0.15 * time))
    illness = power * left ** (power - 1) * share * 0.25 * np.exp(-0.25 * time)
    return illness / healthy, spared * 0.15 * np.exp(-0.15 * time) / healthy


def _first_move(name, target, j):
    def share_of_ceiling(people, clock, entered):
        return _first_events(people, clock)[j] / _CEILING

    return Move(name, 0, target, lambda t: _CEILING + 0 * t, False, {}, {}, share_of_ceiling)


PROCESS = Process(
    STATES,
    [
        _first_move("h1", 1, 0),
        _first_move("h2", 2, 1),
        Move("h3", 1, 3, lambda t: 0.25 + 0 * t, False, {"x": EFFECT_ON_THE_ILL}, {}),
    ],
    params={},
)


def _with_early_losses(cohort, rng):
    """Those with x = 1 are also lost at a constant rate."""
    subjects = cohort.subjects
    lost = (subjects.L + rng.exponential(9, len(subjects))).where(subjects.x == 1, np.inf)
    subjects = subjects.assign(end=np.minimum(subjects.end, lost))
    end = subjects.set_index("id").end.reindex(cohort.stays.id).to_numpy()
    stays = cohort.stays.assign(
        stop=np.minimum(cohort.stays.stop, end),
        to=np.where(cohort.stays.stop > end, NO_MOVE, cohort.stays.to),
    )
    return Cohort(subjects, stays[stays.start < stays.stop])


@dataclass(frozen=True)
class RiskStudy:
    case: Case
    cohort: Cohort
    rng: np.random.Generator
    population: int

    @classmethod
    def of(cls, case, size, scale=1):
        rng = np.random.default_rng(case.seed + size)
        cohort = recruit(case, PROCESS, scale * size, rng)
        if case["censoring"] == "by covariate":
            cohort = _with_early_losses(cohort, rng)
        if case["clusters"] == "few":
            cohort = in_few_clusters(cohort, FEW_CLUSTERS)
        if case["clusters"] == "copies":
            cohort = repeated(cohort, 2)
        return cls(case, cohort, rng, scale * POPULATION)

    def with_options(self, cohort=None, **chosen):
        case = replace(self.case, chosen=self.case.chosen | chosen)
        return replace(self, case=case, cohort=cohort or self.cohort)

    @property
    def limit(self):
        """How many standard errors an estimate may be off, as in ``Study``."""
        if self.case["clusters"] == "few":
            return stats.t.isf(stats.norm.sf(LIMIT), FEW_CLUSTERS - 1)
        copied = self.case["weights"] == "frequency" and not self.case["clusters"]
        return LIMIT * np.sqrt(self.cohort.subjects.weight.max() if copied else 1)

    @cached_property
    def wide(self):
        data = exact_record(self.cohort)
        first = np.select([data.d1 == 1, data.d2 == 1], ["ill", "dead"], "censored")
        return data.assign(first=first)

    def arguments(self, right):
        """The formula, the data and the options with which any of the methods reads the cohort."""
        case, entry = self.case, "L, " if is_late(self.case) else ""
        options = {"engine": case["engine"]}
        if case["weights"]:
            options["weights" if case["weights"] == "sampling" else "freq_weights"] = "weight"
        if case["response"] == "Spell":
            data = long_record(case, PROCESS, self.cohort)
            return f"Spell(start, stop, source, target) ~ {right}", data, options | {"id": "id"}
        if case["response"] == "Surv":
            return f"Surv({entry}Y1, first) ~ {right}", self.wide, options
        return f"Surv3({entry}Y1, d1, Y2, d2) ~ {right}", self.wide, options

    @property
    def cluster(self):
        return "cluster" if self.case["clusters"] else None

    @property
    def illness(self):
        """The name of the illness as a first event."""
        return "illness" if self.case["response"] == "Surv3" else "ill"

    def lives(self, **values):
        """Whole lives from time 0. A covariate that is not given is drawn as in the cohort."""
        people = {name: self.rng.binomial(1, 0.5, self.population) for name in ("x", "z", "dose")}
        people |= {name: np.full(self.population, value) for name, value in values.items()}
        people |= {"u": np.ones(self.population), "first_dose": people["dose"]}
        return live(PROCESS, people, self.rng)

    def compare(self, ledger, what, got, se, values, among=None):
        """An estimate beside the mean of the lives' values."""
        mean, error = mean_and_error(values, np.ones(len(values)) if among is None else 1.0 * among)
        ledger.near(what, got, mean, np.hypot(LIMIT * error, self.limit * np.asarray(se)))
