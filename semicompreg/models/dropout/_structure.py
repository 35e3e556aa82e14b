"""The illness-death structure with two more transitions: to being lost, and from there to death."""

from collections.abc import Sequence
from dataclasses import dataclass

from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._transition import Transition
from semicompreg.models.dropout._process import DropoutProcess
from semicompreg.models.dropout._question import DropoutQuestion
from semicompreg.models.illness_death._structure import IllnessDeathStructure
from semicompreg.models.illness_death._transitions import ROUTES_WITH_DROPOUT
from semicompreg.prediction._question import Question
from semicompreg.prediction._reach import Reach
from semicompreg.prediction._request import Request


@dataclass(frozen=True, kw_only=True)
class DropoutStructure(IllnessDeathStructure):
    unseen_illness: bool = False
    #: The number of subjects on each of the paper's six routes.
    route_counts: Sequence[int] = ()

    shown = (*IllnessDeathStructure.shown, "unseen_illness")
    title = "Illness-death model with drop-out"
    process_type = DropoutProcess
    allows_paths = False

    @property
    def transitions(self) -> dict[str, str]:
        return ROUTES_WITH_DROPOUT

    @property
    def status_known_at_exit(self) -> bool:
        return not self.unseen_illness

    def question(
        self, spec: Specification[Transition], request: Request, reach: Sequence[Reach]
    ) -> Question:
        return DropoutQuestion(
            spec,
            request,
            self.process_type,
            markov=True,
            from_origin=self.distribution_holds_at_origin,
            last_time=self.last_time,
            reach=reach,
        )
