"""Products of matrices that have a few rows and very many columns."""

from semicompreg._util._types import Floats

_COLUMNS = 1024
#: BLAS has a quicker kernel for products with fewer cells than this in all.
_SMALL = 1_000_000


def inner_products(first: Floats, second: Floats) -> Floats:
    """``first @ second.T``. As a stack of small products it takes a third of the time."""
    cells = len(first) * len(second)
    columns = first.shape[1]
    if not cells * _COLUMNS < _SMALL < cells * columns:
        return first @ second.T
    n_blocks = columns // _COLUMNS
    in_blocks = n_blocks * _COLUMNS
    left = first[:, :in_blocks].reshape(len(first), n_blocks, _COLUMNS).transpose(1, 0, 2)
    right = second[:, :in_blocks].reshape(len(second), n_blocks, _COLUMNS).transpose(1, 2, 0)
    return (left @ right).sum(axis=0) + first[:, in_blocks:] @ second[:, in_blocks:].T
