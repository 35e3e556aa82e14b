"""Left-truncated intensities on any set of states."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Never, Self

from semicompreg._exceptions import check_choice
from semicompreg._types import (
    Clock,
    Column,
    EngineName,
    FrailtyAt,
    FrailtyName,
    Frame,
    Missing,
    Saved,
    Subset,
)
from semicompreg.base._hazard_method import HazardMethod
from semicompreg.base._model import HazardModel
from semicompreg.base._scale import Scale
from semicompreg.base._storage import saved_as
from semicompreg.data.responses._spell import Spell
from semicompreg.data.responses._surv import Surv
from semicompreg.data.samples._inputs import Environment, Formula, read_inputs, with_formula
from semicompreg.data.samples._notes import naming_losses
from semicompreg.data.samples._sequence import Transitions, read_graph
from semicompreg.data.samples._spell_sample import prepare_spells
from semicompreg.frailties._base import make_frailty
from semicompreg.hazards._base import Baselines
from semicompreg.models.multistate._method import TalliedMethod
from semicompreg.models.multistate._results import MultiStateResults
from semicompreg.models.multistate._structure import SpellStructure, name_of, name_routes


@saved_as("MultiState")
class MultiState(HazardModel[MultiStateResults, Never]):
    """Transition intensities between any states, with late entry, censoring and covariates.

    Parameters
    ----------
    endog : Spell or Surv
    exog : array_like, DataFrame or dict, optional
        Covariates, which may change from one of a subject's rows to the next.
    id : str or array_like, optional
        Whose each row is. Without it, each row is a subject.
    transitions : optional
        Those allowed: a list of pairs such as ``("healthy", "stroke")`` or of names such as
        ``"healthy_to_stroke"``, or a dict from each state to its targets. By default those seen.
        A formula with a right-hand side for each needs it, to fix their order.
    censored : label or list of labels, optional
        The values of ``to_state`` that mean no move, such as the code 0. Words such as "censored"
        are read so in any case, unless `transitions` has a move into them.
    baseline : str, baseline object or dict
        As in ``IllnessDeath``, but exponential by default. Cuts may lie beyond the data.
    frailty : {None, "gamma", "inverse-gaussian", "lognormal"}
        One that all of a subject's rows and transitions share.
    clock : {"markov", "semi-markov"} or dict by transition
        Whether time counts from the origin, or from entering the state.
    entered : str or array_like, optional
        For that second clock: when a subject who enters late came into their first state.
    frailty_at : {"entry", "origin"}
        Where the frailty has its stated distribution. "origin" needs all late entry to be in a
        state that no transition leads into, and carries each subject's first covariates back to
        time 0.
    weights, freq_weights, missing, tie_shift, engine
        As in ``IllnessDeath``. Without a frailty, `weights` may change along a subject's rows. A
        missing value costs the spell that it is in; with a frailty, follow-up ends there.

    References
    ----------
    Weissbach et al., on left-truncated health insurance claims data for stroke and dementia.
    """

    results_class = MultiStateResults
    states: list[Hashable]
    _method: TalliedMethod

    def __init__(
        self,
        endog: Spell | Formula,
        exog: Frame = None,
        *,
        id: Column | None = None,
        transitions: Transitions | None = None,
        censored: Hashable | Sequence[Hashable] = None,
        baseline: Baselines = "exponential",
        frailty: FrailtyName | None = None,
        clock: Clock | Mapping[Any, Clock] = "markov",
        entered: Column | None = None,
        frailty_at: FrailtyAt = "entry",
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> None:
        make_frailty(frailty)
        check_choice("frailty_at", frailty_at, ["entry", "origin"])
        graphs = []

        def names(response: Spell) -> list[str]:
            graphs.append(read_graph(response, transitions, censored))
            return list(name_routes(*graphs[0][1:]))

        _, covariates, table, _, source = read_inputs(endog, exog, (Spell, Surv), names, engine)
        spells, states, pairs = graphs[0]
        response, routes = spells._relabelled(table.index), name_routes(states, pairs)
        several = len({side._right for side in covariates}) > 1
        if several and transitions is None and not isinstance(exog, Mapping):
            raise ValueError(
                "A right-hand side for each transition needs transitions=, to fix their order."
            )
        given = clock if isinstance(clock, Mapping) else dict.fromkeys(routes, clock)
        clocks = {name_of(key, routes): value for key, value in given.items()}
        for value in clocks.values():
            check_choice("clock", value, ["markov", "semi-markov"])
        resets = [clocks.get(name) == "semi-markov" for name in routes]
        options: Saved = {"weights": weights, "freq_weights": freq_weights, "missing": missing}
        options |= {"tie_shift": tie_shift, "resets": resets, "has_frailty": bool(frailty)}
        sample = prepare_spells(
            response, covariates, table, states, pairs, id=id, entered=entered, **options
        )
        sample = sample.for_likelihood(bool(frailty))
        structure = SpellStructure(
            frailty=frailty,
            frailty_at=frailty_at,
            late_entries=int(sample.counts @ sample.enters_late),
            last_time=float(sample.histories.exit.max()),
            states=states,
            pairs=pairs,
            routes=routes,
            resets=resets,
            size=len(sample.rows),
        )
        with naming_losses(sample.notes):
            needs_onset = [
                r or "onset" in side.specials for r, side in zip(resets, covariates, strict=True)
            ]
            sample.check_entry(pairs, needs_onset, structure.from_origin)
        if isinstance(baseline, Mapping):
            baseline = {
                name_of(key, routes): name_of(value, routes) if isinstance(value, tuple) else value
                for key, value in baseline.items()
            }
        method = TalliedMethod.place(sample, source, structure, Scale(), baseline)
        method.note_roles(response._names)
        super().__init__(method)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame,
        subset: Subset | None = None,
        *,
        eval_env: Environment = None,
        id: Column | None = None,
        transitions: Transitions | None = None,
        censored: Hashable | Sequence[Hashable] = None,
        baseline: Baselines = "exponential",
        frailty: FrailtyName | None = None,
        clock: Clock | Mapping[Any, Clock] = "markov",
        entered: Column | None = None,
        frailty_at: FrailtyAt = "entry",
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> Self:
        return cls(**with_formula(locals()))

    @classmethod
    def from_counts(cls, table: Frame) -> Self:
        """Piecewise constant intensities from events and exposure alone.

        Parameters
        ----------
        table : data frame
            A row for each transition and band, with the columns ``from_state``, ``to_state``,
            ``events``, ``exposure`` and, unless there is one band, ``start`` and ``stop``.
        """
        return cls._of(TalliedMethod.of_counts(table))

    @classmethod
    def _load(cls, state: Saved) -> HazardMethod:
        return TalliedMethod.load(state)

    @property
    def transitions(self) -> list[str]:
        """The transitions' names, in the order of the parameters."""
        return list(self._method.setup.routes)
