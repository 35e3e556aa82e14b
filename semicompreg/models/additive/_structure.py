"""The illness-death structure, where the frailty adds and the onsets are exact."""

from semicompreg._util._types import Ints
from semicompreg.continuous._structure import Level
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._paths import PathSets
from semicompreg.likelihood._transition import Transition
from semicompreg.models.additive._prediction import AdditiveProcess
from semicompreg.models.illness_death._structure import IllnessDeathStructure
from semicompreg.simulation._observation import Visits
from semicompreg.simulation._replicas import refuse_to_redraw_unseen


class AdditiveStructure(IllnessDeathStructure):
    title = "Additive illness-death model"
    process_type = AdditiveProcess
    allows_paths = False
    default_baseline = "piecewise"

    @property
    def is_separable(self) -> bool:
        return False

    def paths(
        self, spec: Specification[Transition], rows: Ints, with_frailty: bool, level: Level
    ) -> PathSets:
        """The paths from entry on. The frailty's part before then is in closed form."""
        return super().paths(spec, rows, with_frailty=False, level=level)

    def check_parametric(self, sample: Sample, visits: Visits = None) -> None:
        refuse_to_redraw_unseen(sample.histories.vague)
        refuse_visits(visits)


def refuse_visits(visits: Visits) -> None:
    if visits is not None:
        raise ValueError("This model takes exact onsets, so it has no use for visits=.")
