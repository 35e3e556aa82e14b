"""Which coefficients a penalty acts on, and on what scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Literal, NamedTuple, Self

import numpy as np
from scipy.linalg import null_space

from semicompreg._util._exceptions import suggest
from semicompreg._util._types import Floats, Ints, Mask
from semicompreg.data.formula._design import Design
from semicompreg.data.formula._specials import ONSET
from semicompreg.data.samples._gaps import lacking
from semicompreg.data.samples._sample import Sample
from semicompreg.fitting._specification import Specification
from semicompreg.likelihood._equation import Equation
from semicompreg.optimize._alternating import Norms
from semicompreg.summaries._effects import terms_of

PenaltyName = Literal["elastic_net", "scad"]
#: Where SCAD levels off, as a multiple of the penalty; Fan and Li's choice.
_SCAD = 3.7


class PenalisedTerm(NamedTuple):
    """One term in one transition."""

    transition: str
    term: str
    #: Its places among the parameters, and the matrix that takes them to standardised ones.
    places: list[int]
    scale: Floats


def penalised_groups(spec: Specification[Equation], exempt: Sequence[str]) -> list[PenalisedTerm]:
    """The terms that are not exempt.

    A term's columns are made uncorrelated, so that its penalty does not depend on its coding.
    """
    names = spec.coordinates.names
    groups = []
    known: set[str] = set()
    for transition, part in zip(spec.transitions, spec.rows.parts, strict=True):
        design = transition.design
        assert isinstance(design, Design), "additive effects were refused"
        weights = _weights(spec.rows, part.matrix)
        for term in terms_of(design):
            spellings = {term.text, term.name, f"tv({term.text})"}
            if len(term.variables) == 1:
                spellings.update(term.variables)
            spellings |= {f"{transition.name}.{spelling}" for spelling in spellings}
            spellings.add(transition.name)
            known |= spellings
            if spellings.intersection(exempt):
                continue
            if term.text in (*design.timed, *design.smooth_terms) or ONSET in term.variables:
                raise ValueError(
                    f"{term.text} is in tv(), s() or onset(), so it cannot be standardised for a "
                    f"penalty. Add {term.text!r} to exempt=."
                )
            columns = design.terms[term.text]
            values = np.nan_to_num(part.matrix[:, columns])
            covariance = np.atleast_2d(np.cov(values.T, aweights=weights, ddof=0))
            variances, axes = np.linalg.eigh(covariance)
            groups.append(
                PenalisedTerm(
                    transition=transition.name,
                    term=term.text,
                    places=[names.index(transition.coefficient_names[j]) for j in columns],
                    scale=axes * np.sqrt(variances) @ axes.T,
                )
            )
    for name in exempt:
        if name not in known:
            raise ValueError(
                f"exempt= has {name!r}, which is no term of the model.{suggest(name, known)}"
            )
    if not groups:
        raise ValueError("The model has no term to penalise. Use fit().")
    return groups


def _weights(sample: Sample, matrix: Floats) -> Floats:
    """The rows' weights, such that each subject counts once however many rows they have."""
    if len(matrix) != len(sample.rows):
        return 1.0 * ~lacking(matrix)
    subject = sample.person_of_row if sample.has_groups else sample.subject_of_row
    return sample.total_weights / np.bincount(subject)[subject] * ~lacking(matrix)


@dataclass(frozen=True)
class Penalties:
    """The groups, and the pairs of them whose difference is penalised."""

    groups: list[PenalisedTerm]
    pairs: list[tuple[int, int]]
    #: From the solver's variables to the working parameters. Its first variables are the
    #: standardised coefficients, and ``rows`` gives those and then the differences.
    basis: Floats
    rows: Floats
    kind: PenaltyName
    l1_weight: float

    @classmethod
    def of(
        cls,
        spec: Specification[Equation],
        groups: list[PenalisedTerm],
        fused: Sequence[str],
        kind: PenaltyName,
        l1_weight: float,
    ) -> Self:
        names = spec.coordinates.names
        jacobian = spec.coordinates.to_user(np.ones(len(names))).jacobian.T
        rows = [group.scale @ jacobian[group.places] for group in groups]
        alike: dict[tuple[str, ...], list[int]] = {}
        for j, group in enumerate(groups):
            if group.transition in fused:
                columns = tuple(
                    names[place].removeprefix(group.transition) for place in group.places
                )
                alike.setdefault(columns, []).append(j)
        pairs = [pair for members in alike.values() for pair in combinations(members, 2)]
        if fused and not pairs:
            raise ValueError("fusion= needs a penalised term that two of the transitions share.")
        to_solver = np.vstack(rows)
        count = len(to_solver)
        basis = np.linalg.inv(np.vstack([to_solver, null_space(to_solver).T]))
        for first, second in pairs:
            scale = (groups[first].scale + groups[second].scale) / 2
            rows.append(scale @ (jacobian[groups[first].places] - jacobian[groups[second].places]))
        picking = np.vstack(rows) @ basis
        picking[:count] = np.eye(len(basis))[:count]
        return cls(
            groups=groups,
            pairs=pairs,
            basis=basis,
            rows=picking * (np.abs(picking) > 1e-9),
            kind=kind,
            l1_weight=l1_weight,
        )

    @cached_property
    def sizes(self) -> Ints:
        """The number of coefficients in each group, and then in each pair's difference."""
        of_groups = [len(group.places) for group in self.groups]
        return np.array(of_groups + [of_groups[first] for first, _ in self.pairs])

    @cached_property
    def places(self) -> Ints:
        """The positions of the penalised coefficients among the parameters."""
        return np.concatenate([group.places for group in self.groups])

    @property
    def count(self) -> int:
        return len(self.places)

    @cached_property
    def family(self) -> Ints:
        """For each group, the first of those that it may be fused with."""
        first = np.arange(len(self.groups))
        for earlier, later in self.pairs:
            first[later] = min(first[later], earlier)
        return first

    def norms(self, alpha: float, fusion: float) -> Norms:
        sizes = self.sizes
        is_group = np.arange(len(sizes)) < len(self.groups)  # the rest are differences
        level = alpha * np.sqrt(sizes) * np.where(is_group, self.l1_weight, fusion)

        def shape(lengths: Floats) -> tuple[Floats, Floats]:
            if self.kind != "scad":
                return level * lengths, level
            beyond = np.clip(lengths - level, 0, (_SCAD - 1) * level) * is_group
            capped = np.where(is_group, np.minimum(lengths, _SCAD * level), lengths)
            return level * capped - beyond**2 / (2 * _SCAD - 2), level - beyond / (_SCAD - 1)

        return Norms(self.rows, np.repeat(np.arange(len(sizes)), sizes), shape)

    def zeros(self, x: Floats, marked: Mask) -> Mask:
        """Which norms are 0: those that the solver marked, and any that fusion ties to them."""
        if not self.pairs:
            return marked
        squares = np.add.reduceat((self.rows @ x) ** 2, np.cumsum(self.sizes) - self.sizes)
        return marked | (squares < 4e-12)

    def snapped(self, params: Floats, zero: Mask) -> Floats:
        """The parameters, with exact zeros for terms left out and equal values for those fused."""
        params = params.copy()
        count = len(self.groups)
        for j in np.flatnonzero(zero[count:]):  # in order, so a third follows the first two
            first, second = (self.groups[member].places for member in self.pairs[j])
            params[second] = params[first]
        params[self.places[np.repeat(zero[:count], self.sizes[:count])]] = 0.0
        return params
