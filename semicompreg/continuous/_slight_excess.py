"""The default baseline of an excess hazard that the data can hardly see.

Under a life table no death needs the excess. A curve that can narrow to a spike at one death then
raises the likelihood without limit, and costs nothing elsewhere. A clear excess holds a smooth
curve at a proper maximum, but a slight one often does not. A Weibull hazard cannot make the spike.
"""

from collections.abc import Mapping

from semicompreg.continuous._structure import Structure
from semicompreg.data.samples._sample import Sample
from semicompreg.hazards._base import Baselines
from semicompreg.likelihood._paths import Paths

#: An excess is slight if it is fewer standard errors above 0 than this,
_CLEAR = 5.0
#: and the table explains at least this share of the deaths.
_EXPLAINED = 0.25


def simpler_where_slight(
    baseline: Baselines, structure: Structure, sample: Sample, paths: Paths
) -> tuple[Baselines, list[str]]:
    """The baselines to fit, and a note of any change. Those that a dict names are kept."""
    if sample.matched is None or not (baseline == "smooth" or isinstance(baseline, Mapping)):
        return baseline, []
    given = dict(baseline) if isinstance(baseline, Mapping) else {}
    open_to_choice = set(sample.matched.expected.deaths) - {*given, *map(str, given.values())}
    slight = [
        name
        for k, name in enumerate(structure.transitions)
        if name in open_to_choice and _is_slight(structure, sample, paths, k)
    ]
    if not slight:
        return baseline, []
    return given | dict.fromkeys(slight, "weibull"), [
        f"The deaths in {' and '.join(slight)} exceed the life table's too little for a smooth "
        "baseline, so the excess is Weibull. Name another in a dict, as baseline=."
    ]


def _is_slight(structure: Structure, sample: Sample, paths: Paths, k: int) -> bool:
    assert sample.matched is not None
    path, row, start, stop = paths.spells[k]
    if structure.all_clocks.get(k):
        entered = structure.entered(sample, k, paths, path, row)
        start, stop = entered + start, entered + stop
    weights, dead = sample.total_weights, paths.events[k].row
    expected = weights[row] @ sample.matched.rates.take(row).cumulative(start, stop)
    observed = weights[dead].sum()
    error = (weights[dead] ** 2 / sample.counts[dead]).sum() ** 0.5
    return bool(expected > _EXPLAINED * observed > 0 and observed - expected < _CLEAR * error)
