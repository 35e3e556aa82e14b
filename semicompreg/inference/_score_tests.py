"""Score tests inside a fitted model, for terms that change with time.

A term is added with a coefficient of 0, so the fit stays where it is. All the other parameters,
theta among them, are nuisance parameters. The term is a step function of time, so cutting each
spell at its steps makes it an ordinary covariate, and the likelihood needs nothing new.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from semicompreg._util._machine import blockwise
from semicompreg._util._ranges import ranges
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.formula._design import Design
from semicompreg.data.formula._joined_design import AdditiveDesign
from semicompreg.data.formula._rank import Whitening
from semicompreg.data.samples._units import Units
from semicompreg.likelihood._engine import Likelihood
from semicompreg.likelihood._paths import Events, Paths, PathSets, Spells
from semicompreg.likelihood._penalty import with_penalty
from semicompreg.likelihood._transition import Transition


class Test(NamedTuple):
    statistic: float
    df: int
    pvalue: float


class Scores(NamedTuple):
    """The scores of some added terms, less what the fitted parameters explain of them."""

    score: Floats
    #: The score's variance by the model, and from the scatter of the independent units.
    variance: Floats
    scatter: Floats
    #: The information about each term alone: the scale on which a variance counts as 0.
    size: float

    def test(self, units: Units, axes: Floats | None = None, cautious: bool = False) -> Test:
        """The test of the combinations in the columns of ``axes``; by default of all it can test.

        The observed information can fail to be positive far from the null hypothesis, and then the
        scatter stands in. A ``cautious`` test takes the smaller of the two statistics, since far in
        the tail either can be too large if there are few events or theta is barely determined.
        """
        basis = np.eye(len(self.score)) if axes is None else np.linalg.qr(axes)[0]
        eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(basis.T @ self.scatter @ basis))
        kept = eigenvalues > 1e-6 * (max(eigenvalues.max(), 0.0) if units.robust else self.size)
        if not (kept.all() or (axes is None and kept.any())):
            return Test(np.nan, len(kept), np.nan)
        basis = basis @ eigenvectors[:, kept]
        score = self.score @ basis
        variance = basis.T @ self.variance @ basis
        df = int(kept.sum())
        statistic = float(score**2 @ (1 / eigenvalues[kept]))
        if not units.robust and np.linalg.eigvalsh(variance).min() > 0:
            by_model = float(score @ np.linalg.solve(variance, score))
            statistic = min(statistic, by_model) if cautious else by_model
        return Test(statistic, df, units.score_pvalue(statistic, df))


def efficient_scores(
    likelihood: Likelihood,
    point: Floats,
    weights: Floats,
    units: Units,
    free: Floats,
    added: Mapping[int, Ints],
) -> dict[int, Scores]:
    """The scores of each set of added terms, with the fitted parameters projected out.

    ``added`` has the positions of each set, and ``free`` the fit's free directions.
    """
    _, gradient, hessian, _ = likelihood.total(point, weights)
    by_unit = likelihood.by_unit(point, np.ones(len(weights)))[1]
    first_rows = np.unique(units.likelihood_unit, return_index=True)[1]
    totals = units.uncorrected()._replace(weights=weights[units.likelihood_unit]).totals(first_rows)
    nuisance = -free.T @ hessian @ free
    scores = {}
    for key, positions in added.items():
        combination = np.eye(len(point))[:, positions]
        if np.isfinite(hessian).all():
            combination += (
                free @ np.linalg.lstsq(nuisance, free.T @ hessian[:, positions], 1e-12)[0]
            )
        scatter = totals @ (by_unit @ combination)
        variance = -combination.T @ hessian @ combination
        size = float(np.abs(np.diag(hessian)[positions]).max())
        scores[key] = Scores(gradient @ combination, variance, scatter.T @ scatter, size)
    return scores


class AddedTerm(NamedTuple):
    """Columns to add to one transition."""

    #: From the pieces' working covariates, steps and times of entering the state, to the columns.
    values: Callable[[Floats, Ints, Floats], Floats]
    cuts: Floats = np.empty(0)
    #: Whether the cuts are in time since entering the state, where the hazard's clock is not.
    since_entering: bool = False
    #: How many of the last columns go with the additive effects.
    n_added: int = 0
    #: Cuts on the hazard's own clock. The baseline's level in each band that they make becomes a
    #: nuisance parameter, so that the term is not blamed for a baseline that does not fit.
    bands: Floats = np.empty(0)


class CutSpells(NamedTuple):
    """The rows of a design, once spells have been cut at a term's steps and bands."""

    #: The row that each came from.
    rows: Ints
    step: Ints
    band: Ints
    #: When the state was entered.
    since: Floats


class Fitted(NamedTuple):
    """A model of hazards at its estimates, with what it takes to add terms to it."""

    transitions: Sequence[Transition]
    matrices: Sequence[Floats]
    paths: PathSets
    #: The units that the paths are of, or None for all; and every unit's weight.
    keep: Mask | None
    weights: Floats
    working: Floats
    #: Columns: the directions in which the data determine the working parameters.
    free: Floats
    #: When the source of a transition was entered, on some paths with these rows of the design.
    entered: Callable[[int, Paths, Ints, Ints], Floats]
    likelihood: Callable[[list[Transition], list[Floats], PathSets], Likelihood]
    #: The rows of one unit's share of any penalty.
    share: Floats | None
    #: Whether the likelihood reads the sample's own rows of a design, and not only the paths'.
    reads_rows: bool


@blockwise()
def scores_of_terms(fit: Fitted, terms: Mapping[int, AddedTerm], units: Units) -> dict[int, Scores]:
    """The efficient scores of the term that is added to each transition."""
    if not terms:
        return {}
    sets = list(fit.paths)
    transitions, matrices, owners, is_band = [], [], [], []
    for k, (transition, matrix) in enumerate(zip(fit.transitions, fit.matrices, strict=True)):
        new = np.zeros(transition.size, dtype=bool)
        band = np.zeros(transition.size, dtype=bool)
        if k in terms:
            sets, pieces = _cut(fit, k, terms[k], sets)
            transition, matrix, new = _widened(fit, k, terms[k], pieces)
            band = np.zeros(len(new), dtype=bool)
            band[np.flatnonzero(new)[: len(terms[k].bands)]] = True
        transitions.append(transition)
        matrices.append(matrix)
        is_band.append(band)
        owners.append(np.where(new, k, -1))
    n_others = len(fit.working) - sum(transition.size for transition in fit.transitions)
    # For each parameter: the transition to which it was added, or -1 if it is the fit's.
    owner = np.concatenate([*owners, np.full(n_others, -1)])
    embed = np.eye(len(owner))[:, owner < 0]
    observed, given, divisor = sets
    assert observed is not None
    likelihood = fit.likelihood(transitions, matrices, PathSets(observed, given, divisor))
    if fit.share is not None:
        share = fit.share[:, : len(fit.working)] @ embed.T
        likelihood = with_penalty(likelihood, share, len(fit.weights))
    if fit.keep is not None:
        likelihood = likelihood.restricted(fit.keep)
    bands = np.concatenate([*is_band, np.zeros(n_others, dtype=bool)])
    added = {k: np.flatnonzero((owner == k) & ~bands) for k in terms}
    free = np.hstack([embed @ fit.free, np.eye(len(owner))[:, bands]])
    return efficient_scores(
        likelihood,
        point=embed @ fit.working,
        weights=fit.weights,
        units=units,
        free=free,
        added=added,
    )


def _split(spells: Spells, cuts: Floats, zero: Floats) -> tuple[Spells, Ints, Ints]:
    """Spells cut at times that count from ``zero``, the spell that each came from, and its step."""
    first = np.searchsorted(cuts, spells.start - zero, side="right")
    last = np.maximum(np.searchsorted(cuts, spells.stop - zero), first)
    owner, step = ranges(first, last + 1)
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    start = np.maximum(spells.start[owner], edges[step] + zero[owner])
    stop = np.minimum(spells.stop[owner], edges[step + 1] + zero[owner])
    owner, step, start, stop = (values[stop > start] for values in (owner, step, start, stop))
    return Spells(spells.path[owner], spells.row[owner], start, stop), owner, step


def _cut(
    fit: Fitted, k: int, term: AddedTerm, sets: list[Paths | None]
) -> tuple[list[Paths | None], CutSpells]:
    """The paths with transition k's spells cut for the term, and the design's new rows.

    Each piece of a spell, and each event, gets a row, after any that are kept of the design.
    """
    pieces: list[CutSpells] = []

    def numbered(new: CutSpells) -> Ints:
        """Add these rows to the pieces, and return their numbers in the new design."""
        first = sum(len(part.rows) for part in pieces)
        if fit.reads_rows:
            first += len(fit.matrices[k])
        pieces.append(new)
        return first + np.arange(len(new.rows))

    def cut(paths: Paths) -> Paths:
        spells, events = paths.spells[k], paths.events[k]
        since = fit.entered(k, paths, spells.path, spells.row)
        event_since = fit.entered(k, paths, events.path, events.row)
        spells, owner, band = _split(spells, term.bands, zero=np.zeros(len(since)))
        since = since[owner]
        zero = since if term.since_entering else np.zeros(len(since))
        spells, owner, step = _split(spells, term.cuts, zero)
        spell_rows = numbered(CutSpells(spells.row, step, band[owner], since[owner]))
        clock = events.time - event_since if term.since_entering else events.time
        step = np.searchsorted(term.cuts, clock)
        band = np.searchsorted(term.bands, events.time)
        event_rows = numbered(CutSpells(events.row, step, band, event_since))
        all_spells, all_events = list(paths.spells), list(paths.events)
        all_spells[k] = spells._replace(row=spell_rows)
        all_events[k] = Events(events.path, event_rows, events.time)
        return replace(paths, spells=tuple(all_spells), events=tuple(all_events))

    changed = [None if paths is None else cut(paths) for paths in sets]
    return changed, CutSpells(*(np.concatenate(column) for column in zip(*pieces, strict=True)))


def _widened(
    fit: Fitted, k: int, term: AddedTerm, pieces: CutSpells
) -> tuple[Transition, Floats, Mask]:
    """A transition whose design is its working covariates, the term's bands and the term.

    It is returned with its matrix, and a mask of the parameters that are new.
    """
    rows, step, band, since = pieces
    transition = fit.transitions[k]
    matrix = fit.matrices[k]
    if not (fit.reads_rows or len(rows)):  # no path is at risk of it, but a design needs a row
        rows = step = band = np.zeros(1, dtype=int)
        since = np.zeros(1)
    matrix = np.vstack([matrix, matrix[rows]]) if fit.reads_rows else matrix[rows]
    working = transition.whitened(matrix).T
    first = len(matrix) - len(rows)
    later_bands = band[:, None] == np.arange(1, len(term.bands) + 1)
    columns = np.hstack([later_bands, term.values(working[first:], step, since)])
    n_old = working.shape[1]
    n_added = transition.design.n_added
    n_new = columns.shape[1] - term.n_added
    new = np.repeat([False, True, False, True], [n_old - n_added, n_new, n_added, term.n_added])
    # Special terms keep their own columns, and any offset and strata stay at the end.
    working[:, transition.timing.columns] = matrix[:, transition.timing.columns]
    wide = np.zeros((len(working), len(new)))
    wide[:, ~new] = working
    wide[first:, new] = columns
    offset_and_strata = matrix[:, n_old:]
    if offset_and_strata.size:
        wide = np.hstack([wide, offset_and_strata])
    names = [str(j) for j in range(len(new))]
    split = n_old - n_added + n_new
    product = replace(Design.empty(), names=names[:split])
    added = replace(Design.empty(), names=names[split:])
    none = np.zeros(len(new), dtype=bool)
    whitening = Whitening(np.zeros(len(new)), np.eye(len(new)), none, none)
    widened = replace(transition, design=AdditiveDesign(product, added), whitening=whitening)
    return widened, wide, np.append(np.zeros(len(transition.hazard.names), dtype=bool), new)
