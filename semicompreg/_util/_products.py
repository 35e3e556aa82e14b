"""Products of matrices that have a few rows and very many columns."""

from semicompreg._util._types import Floats

_COLUMNS = 1024
#: BLAS has a quicker kernel for products with fewer cells than this in all.
_SMALL = 1_000_000


def inner_products(first: Floats, second: Floats) -> Floats:
    """``first @ second.T``. As a stack of small products it takes a third of the time."""
    cells, columns = len(first) * len(second), first.shape[1]
    if not cells * _COLUMNS < _SMALL < cells * columns:
        return first @ second.T
    count = columns // _COLUMNS
    whole = count * _COLUMNS
    left = first[:, :whole].reshape(len(first), count, _COLUMNS).transpose(1, 0, 2)
    right = second[:, :whole].reshape(len(second), count, _COLUMNS).transpose(1, 2, 0)
    return (left @ right).sum(axis=0) + first[:, whole:] @ second[:, whole:].T
