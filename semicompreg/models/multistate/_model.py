"""Left-truncated intensities on any set of states."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, Never, Self

from semicompreg._compatibility import Feature, check_together, in_use
from semicompreg._util._exceptions import check_choice
from semicompreg._util._types import (
    Clock,
    ClockOrAuto,
    Column,
    EngineName,
    FrailtyAt,
    FrailtyName,
    Frame,
    Missing,
    Rounding,
    Saved,
    Subset,
)
from semicompreg.base._model import HazardModel
from semicompreg.base._spline_search import search_splines
from semicompreg.base._storage import saved_as
from semicompreg.continuous._clocks import choose_with_reserve
from semicompreg.continuous._hazard_fitter import HazardFitter
from semicompreg.data.life_tables._table import LifeTable
from semicompreg.data.responses._panel import Panel
from semicompreg.data.responses._spell import Spell
from semicompreg.data.samples._inputs import Environment, Formula, Partitioned, with_formula
from semicompreg.data.samples._sequence import Transitions
from semicompreg.frailties._base import make_frailty
from semicompreg.hazards._base import Baselines
from semicompreg.models.multistate._count_fitter import CountFitter
from semicompreg.models.multistate._fitter import MultiStateFitter
from semicompreg.models.multistate._predictions import MultiStatePredictions
from semicompreg.models.multistate._preparation import MultiStateOptions, prepare_fitter
from semicompreg.models.multistate._results import MultiStateResults
from semicompreg.models.multistate.visits._fitter import VisitFitter


@saved_as("MultiState")
class MultiState(HazardModel[MultiStateResults, Never]):
    """Transition intensities between any states, with late entry, censoring and covariates.

    Parameters
    ----------
    endog : Spell, Surv or Panel
    exog : array_like, DataFrame or dict, optional
        Covariates, which may change from one of a subject's rows to the next.
    id : str or array_like, optional
        Whose each row is. Without it, each row is a subject.
    transitions : optional
        Those allowed: a list of pairs such as ``("healthy", "stroke")`` or of names such as
        ``"healthy_to_stroke"``, or a dict from each state to its targets. By default those seen.
        A formula with a right-hand side for each needs it, to fix their order, and so does
        ``Panel``.
    censored : label, list of labels or dict, optional
        The values of ``to_state`` that mean no move, such as the code 0. Words such as "censored"
        are read so in any case, unless `transitions` has a move into them.
        With ``Panel``, the codes of a state that is only known to be one of several, as in
        ``{"alive": [1, 2, 3]}``. A code that is given alone means any state that has an exit.
    exact : label or list of labels, optional
        With ``Panel``, the states whose times of entry are known, such as death. It must be given,
        if only as ``[]``, where there is a state that no one leaves.
    baseline : str, baseline object or dict, optional
        As in ``IllnessDeath``. Cuts may lie beyond the data. It is "smooth" by default. With
        ``Panel`` the default is constant in as many bands of time as the moves can support,
        or with very different times of entry Gompertz where that fits better.
    frailty : {None, "gamma", "inverse-gaussian", "lognormal"}
        One that all of a subject's rows and transitions share.
    clock : {"auto", "markov", "semi-markov"} or dict by transition
        Whether time counts from the origin, or from entering the state. "auto" takes the one with
        the lower AIC in each transition whose state everyone entered at a known time. The rest are
        Markov, and so are any that a dict leaves out.
    entered : str or array_like, optional
        For the semi-Markov clock: when a subject who enters late came into their first state.
    frailty_at : {"origin", "entry"}
        Where the frailty has its stated distribution. "origin" needs all late entry to be in a
        state that no transition leads into, and carries each subject's first covariates back to
        time 0.
    expected : LifeTable, optional
        A population's mortality. The hazard of death is then the table's plus an excess, and the
        baseline, the covariates and the frailty are those of the excess. Death is the final state
        with a label such as "dead", or else the only one. Each living state needs one way to it.
    cure : None
        Only ``IllnessDeath`` has a cured share.
    weights, freq_weights, missing, rounding, tie_shift, engine
        As in ``IllnessDeath``. Without a frailty, `weights` may change along a subject's rows. A
        missing value costs the spell that it is in; with a frailty, follow-up ends there.

    References
    ----------
    Weissbach et al., on left-truncated health insurance claims data for stroke and dementia.
    """

    results_class = MultiStateResults
    states: list[Hashable]
    _fitter: MultiStateFitter
    _predictions_type = MultiStatePredictions

    def __init__(
        self,
        endog: Spell | Panel | Formula | Partitioned,
        exog: Frame = None,
        *,
        id: Column | None = None,
        transitions: Transitions | None = None,
        censored: Hashable | Sequence[Hashable] | Mapping[Any, Sequence[Hashable]] = None,
        exact: Hashable | Sequence[Hashable] = None,
        baseline: Baselines | None = None,
        frailty: FrailtyName | None = None,
        clock: ClockOrAuto | Mapping[Any, Clock] = "auto",
        entered: Column | None = None,
        frailty_at: FrailtyAt = "origin",
        expected: LifeTable | None = None,
        cure: None = None,
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        rounding: Rounding = "auto",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> None:
        check_together(in_use({Feature.MULTI_STATE: True, Feature.CURE: cure is not None}))
        make_frailty(frailty)
        check_choice("frailty_at", frailty_at, ["entry", "origin"])
        rows: Saved = {"weights": weights, "freq_weights": freq_weights, "missing": missing}
        rows |= {"id": id, "entered": entered, "rounding": rounding, "tie_shift": tie_shift}
        options = MultiStateOptions(
            transitions=transitions,
            censored=censored,
            exact=exact,
            frailty=frailty,
            frailty_at=frailty_at,
            clock="markov" if clock == "auto" else clock,
            engine=engine,
            rows=rows,
            expected=expected,
        )
        forms = {} if baseline is None else baseline

        def build(forms: Baselines, resets: Collection[str]) -> MultiStateFitter:
            clocks: dict[str, Clock] = dict.fromkeys(resets, "semi-markov")
            return prepare_fitter(endog, exog, options._replace(clock=clocks), forms)

        if clock == "auto":
            super().__init__(choose_with_reserve(build, forms))
        else:
            super().__init__(prepare_fitter(endog, exog, options, forms))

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
        censored: Hashable | Sequence[Hashable] | Mapping[Any, Sequence[Hashable]] = None,
        exact: Hashable | Sequence[Hashable] = None,
        baseline: Baselines | None = None,
        frailty: FrailtyName | None = None,
        clock: ClockOrAuto | Mapping[Any, Clock] = "auto",
        entered: Column | None = None,
        frailty_at: FrailtyAt = "origin",
        expected: LifeTable | None = None,
        cure: None = None,
        weights: Column | None = None,
        freq_weights: Column | None = None,
        missing: Missing = "drop",
        rounding: Rounding = "auto",
        tie_shift: float | None = None,
        engine: EngineName = "formulaic",
    ) -> Self:
        return cls(**with_formula(locals()))

    @classmethod
    def from_counts(cls, table: Frame, formula: str | None = None) -> Self:
        """Piecewise constant intensities from events and exposure alone.

        Parameters
        ----------
        table : data frame
            A row for each transition and band, with the columns ``from_state``, ``to_state``,
            ``events``, ``exposure`` and, unless there is one band, ``start`` and ``stop``.
        formula : str, optional
            A right-hand side of its other columns, such as ``"sex + region"``. A band then has a
            row for each of their combinations, and the fit is a Poisson regression.
        """
        return cls._of(CountFitter.of(table, formula))

    @classmethod
    def _load(cls, state: Saved) -> HazardFitter:
        if "_exact" in state["options"]:
            return VisitFitter.load(state)
        return (MultiStateFitter if state["options"]["_size"] else CountFitter).load(state)

    search_splines = search_splines

    @property
    def clocks(self) -> dict[str, Clock]:
        """Each transition's clock, in the form that ``clock=`` takes."""
        return self._fitter.structure.clock_option

    @property
    def transitions(self) -> list[str]:
        """The transitions' names, in the order of the parameters."""
        return list(self._fitter.spec.routes)
