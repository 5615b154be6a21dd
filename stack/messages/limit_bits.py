"""Sets of limits as the records hold them: the first 63 in one number, and the rest in a few more."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from stack.arrays import Flags, Records

WORD = 63  # bits; the sign is left alone
MORE_WORDS = 4  # room for a mission's barriers, and the limits that every mission has


def words_of(limits: Iterable[int]) -> list[int]:
    """`limits` are places in vocabulary.limit_names."""
    bits = sum(1 << limit for limit in limits)
    return [bits >> WORD * k & (1 << WORD) - 1 for k in range(1 + MORE_WORDS)]


def flags_of(first: Any, more: Any, count: int) -> Flags:
    """(..., count), from words of shape (...) and (..., MORE_WORDS)."""
    words = np.concatenate([np.expand_dims(first, -1), more], axis=-1)
    word, bit = np.divmod(np.arange(count), WORD)
    return np.asarray(words[..., word] >> bit & 1, np.bool_)


def flags_in(planar: Records, field: str, count: int) -> Flags:
    """The same for a field of the filter's records. An older log has the first word alone."""
    first, name = planar[field], f"more_{field}"
    more = (
        planar[name] if name in (planar.dtype.names or ()) else np.zeros((*first.shape, MORE_WORDS), np.int64)
    )
    return flags_of(first, more, count)
