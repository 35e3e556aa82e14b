"""A short list of cases in which every pair of option values occurs."""

import zlib
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

#: How many cases are tried for each one that is kept.
_TRIES = 12
#: In choosing values, a new pair that only a slow case can hold counts as this many others.
_WORTH_OF_SLOW = 20


def _as_list(value):
    return value if isinstance(value, list) else [value]


def holds(condition, chosen):
    """Whether each option in the condition has its value there, or one in its list."""
    return all(
        option in chosen and chosen[option] in _as_list(value)
        for option, value in condition.items()
    )


@dataclass(frozen=True)
class Refusal:
    """Under these options the package must raise an error that has all these words."""

    when: dict
    words: tuple


@dataclass(frozen=True)
class Table:
    """A model's options, and conditions on them, each a dict for ``holds``."""

    options: dict
    #: No data can exist for these.
    meaningless: tuple = ()
    refusals: tuple = ()
    #: The data would not determine the parameters. Each names three options, so no pair is lost.
    undetermined: tuple = ()
    #: These take long, so they occur only where a pair or ``also`` needs them.
    slow: tuple = ()
    #: Combinations of more than two values that must have a case.
    also: tuple = ()


@dataclass(frozen=True)
class Case:
    model: str
    chosen: dict
    refusal: Refusal | None = None

    def __getitem__(self, option):
        """An option that the model does not have is None."""
        return self.chosen.get(option)

    def __str__(self):
        return " ".join([self.model, *(f"{k}={v}" for k, v in self.chosen.items())])

    @property
    def seed(self):
        return zlib.crc32(str(self).encode())


def pairs_in(chosen):
    return {frozenset(pair) for pair in combinations(chosen.items(), 2)}


def cover(model, table):
    """Cases to fit, chosen greedily, and then one for each combination that must be refused."""
    impossible = [*table.meaningless, *(refusal.when for refusal in table.refusals)]
    barred = [*impossible, *table.undetermined]
    pairs = [
        {first: a, second: b}
        for first, second in combinations(table.options, 2)
        for a, b in product(table.options[first], table.options[second])
    ]
    pairs = [pair for pair in pairs if not any(holds(bar, pair) for bar in impossible)]
    # The slow cases come first, so that they also hold pairs which would need further cases.
    pairs.sort(key=lambda pair: -_count(table.slow, pair))
    search, cases = _Search(table, pairs), []
    for given in [*table.also, *pairs]:
        if given in table.also or frozenset(given.items()) in search.wanted:
            chosen = search.best_with(given, barred)
            if chosen is None:
                raise ValueError(f"No case of {model} can hold {given}. List it as meaningless.")
            cases.append(Case(model, chosen))
    for refusal in table.refusals:
        others = [bar for bar in impossible if bar is not refusal.when]
        for values in product(*map(_as_list, refusal.when.values())):
            given = dict(zip(refusal.when, values, strict=True))
            cases.append(Case(model, search.complete(given, others), refusal))
    return cases


def _count(conditions, chosen):
    return sum(holds(condition, chosen) for condition in conditions)


class _Search:
    """Completes cases so that they hold as many as they can of the pairs that are still wanted."""

    def __init__(self, table, pairs):
        self._table = table
        #: Each pair that no case holds yet, and its worth.
        self.wanted = {
            frozenset(pair.items()): _WORTH_OF_SLOW if _count(table.slow, pair) else 1
            for pair in pairs
        }
        # NumPy keeps the stream of RandomState the same in every version.
        self._shuffle = np.random.RandomState(0).permutation

    def best_with(self, given, barred):
        """The best of several cases with these values, whose pairs are then no longer wanted."""
        tries = [self.complete(given, barred) for _ in range(_TRIES)]
        if not any(tries):
            return None
        best = max(filter(None, tries), key=self._merit)
        for pair in pairs_in(best):
            self.wanted.pop(pair, None)
        return best

    def _merit(self, chosen):
        worth = sum(self.wanted.get(pair, 0) for pair in pairs_in(chosen))
        return -_count(self._table.slow, chosen), worth

    def complete(self, given, barred):
        """All options' values, or None if every choice is barred.

        Each free option in turn takes, of the values that are least slow, the one of most worth.
        """
        options = self._table.options
        free = [option for option in options if option not in given]
        if not free:
            return {option: given[option] for option in options}
        option = free[self._shuffle(len(free))[0]]
        slow = [condition for condition in self._table.slow if option in condition]
        bars = [condition for condition in barred if option in condition]

        def rank(value):
            worth = sum(
                self.wanted.get(frozenset([(option, value), other]), 0) for other in given.items()
            )
            return _count(slow, {**given, option: value}), -worth

        shuffled = [options[option][j] for j in self._shuffle(len(options[option]))]
        for value in sorted(shuffled, key=rank):
            longer = {**given, option: value}
            if not _count(bars, longer) and (whole := self.complete(longer, barred)):
                return whole
        return None
