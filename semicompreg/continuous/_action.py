"""The part of a model of hazards that says how the frailty and the covariates act on them."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Self

from semicompreg._util._types import Floats, Mask, Saved
from semicompreg.continuous._chunks import KEPT, Sum, in_chunks, sum_of_paths, whole
from semicompreg.continuous._structure import Level, Structure
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._boundaries import describe_theta
from semicompreg.fitting._estimate import Estimate
from semicompreg.fitting._problem import Problem
from semicompreg.fitting._search import Search, SearchResult
from semicompreg.fitting._specification import Specification
from semicompreg.frailties._base import Frailty
from semicompreg.frailties._compound import Compound
from semicompreg.inference._lives import FrailtyGiven, MultiplicativeFrailty
from semicompreg.likelihood._assembly import intensities_of
from semicompreg.likelihood._blocks import THETA, without_theta
from semicompreg.likelihood._coordinates import Coordinates
from semicompreg.likelihood._engine import Likelihood
from semicompreg.likelihood._paths import PathSets
from semicompreg.likelihood._transition import Transition
from semicompreg.prediction._predictor import Predictor


class FrailtyAction:
    """A frailty that multiplies the hazard. Subclasses make it act in other ways."""

    transition_type: type[Transition] = Transition
    predictor_type: type[Predictor] = Predictor
    search_type: type[Search] = Search
    optimizers: tuple[str, ...] = ("newton",)

    @property
    def options(self) -> Saved:
        return {}

    def coordinates(
        self, transitions: Sequence[Transition], distribution: Frailty | None
    ) -> Coordinates:
        return Coordinates(transitions, distribution)

    def is_frail(self, distribution: Frailty | None) -> bool:
        """Whether the model has any frailty, with this one or at theta = 0."""
        return distribution is not None

    def summed(self, distribution: Frailty | None) -> Sum:
        return partial(sum_of_paths, distribution)

    def problem(
        self,
        spec: Specification[Transition],
        structure: Structure,
        level: Level,
        kept: float = KEPT,
    ) -> Problem:
        """The likelihood to maximise. About ``kept`` bytes of it stay in memory between passes."""
        sample, distribution, transitions = spec.rows, spec.distribution, spec.transitions
        uses_onset = any(transition.design.onsets for transition in transitions)
        of_sample = cache(partial(intensities_of, transitions, sample.matrices))

        def likelihood(frailty: Frailty | None) -> Likelihood:
            frail = self.is_frail(frailty)
            if structure.is_separable and not spec.has_jumps:
                # The model without its frailty takes few passes, so little of it is kept.
                room = kept if frailty is distribution else kept / 4
                return in_chunks(
                    spec,
                    structure,
                    frail=frail,
                    summed=self.summed(frailty),
                    level=level,
                    kept=room,
                )
            if spec.has_jumps and not uses_onset:
                # The models with and without the frailty share one copy of the covariates.
                def build(keep: Mask | None) -> Likelihood:
                    paths = structure.expanded(spec, frail, level, keep).paths
                    return whole(sample, of_sample(), paths, frailty, self.summed(frailty))

                # Of large data, the model without its frailty is often needed only for a sample.
                return build(None) if frailty is distribution else Likelihood.deferred(build)
            matrices, paths, _ = structure.expanded(spec, frail, level)
            return self.likelihood(sample, structure, frailty, transitions, matrices, paths)

        adds = any(transition.design.n_added for transition in transitions)
        intensities = intensities_of(transitions, sample.matrices) if adds else []
        families = structure.floors(spec, intensities) if adds else []
        plain = self.coordinates(transitions, None)

        def imputed() -> Problem:
            paths = PathSets(structure.plain_paths(sample))
            total = sum_of_paths(None, intensities_of(transitions, sample.matrices), paths, None)
            return Problem(plain, total, sample.total_weights)

        simple = not (adds or plain.frailty_parameters or uses_onset or spec.has_jumps)
        sketch = imputed if simple and structure.has_unseen(sample) else None
        null = Problem(plain, likelihood(None), sample.unit_weights, families, sketch=sketch)
        if distribution is None:
            return null
        if adds and (given := structure.paths(spec, sample.members[0], True, level).given):
            families = families + structure.floors_before_entry(
                given, intensities, len(plain.names)
            )
        return Problem(
            spec.coordinates,
            likelihood(distribution),
            null.weights,
            families=families,
            without_frailty=null,
            sketch=sketch,
        )

    def likelihood(
        self,
        sample: Sample,
        structure: Structure,
        distribution: Frailty | None,
        transitions: Sequence[Transition],
        matrices: list[Floats],
        paths: PathSets,
    ) -> Likelihood:
        """The likelihood of these designs and paths, which in a score test are not the model's."""
        return whole(
            sample,
            intensities_of(transitions, matrices),
            paths,
            distribution,
            self.summed(distribution),
        )

    def within(self, problem: Problem, working: Floats) -> tuple[Problem, Floats]:
        """At theta = 0 the model without frailty has the same likelihood, with no cancellation."""
        if problem.without_frailty is not None and working[THETA] < 1e-20:
            return problem.without_frailty, without_theta(working)
        return problem, working

    def is_valid_start(self, coordinates: Coordinates, working: Floats) -> bool:
        return True

    def estimate(self, problem: Problem, found: SearchResult) -> Estimate:
        return Estimate.from_search(problem, found)

    def frailty_boundaries(
        self, spec: Specification[Transition], estimate: Estimate
    ) -> tuple[list[str], list[str]]:
        """Sentences to warn with, and those for the summary alone."""
        return describe_theta(estimate)

    def frailty_given(
        self, distribution: Frailty | None, predictor: Predictor
    ) -> FrailtyGiven | Compound:
        return MultiplicativeFrailty(distribution, predictor.theta)

    def typical_frailty(self, coordinates: Coordinates, working: Floats) -> float:
        return 1.0

    def why_not_nested(self, restricted: Self) -> str | None:
        """Why the restricted model's frailty is no special case of this one; None if it is."""
        return None if type(restricted) is type(self) else "the full one has a simpler frailty"
