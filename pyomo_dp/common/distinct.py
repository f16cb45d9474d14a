"""The distinct rows of a table, many times quicker than `numpy.unique` along an axis."""

import numpy as np

from .arrays import Floats, Ints


def distinct_rows(table: Floats) -> tuple[Ints, Ints]:
    """The first row of each kind, with like kinds side by side; and the kind of every row."""
    bits = table.view(np.int64)  # so that NaN equals NaN
    bits = bits[:, (bits != bits[:1]).any(axis=0)]
    if not bits.size:
        return np.arange(min(len(table), 1)), np.zeros(len(table), dtype=np.int64)
    order = np.lexsort(bits.T[::-1])
    ordered = bits[order]
    is_first = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    kinds = np.empty(len(table), dtype=np.int64)
    kinds[order] = np.cumsum(is_first) - 1
    return order[is_first], kinds
