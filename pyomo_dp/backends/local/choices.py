"""The actions that are tried one by one, and the limits of a search over the others."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...common.arrays import Floats
from ...common.errors import listing
from ...transformations.explicit import Explicit

# A search tries about 100 values of one continuous action, and 25 times as many for two.
_TRIALS_OF_ONE, _TRIALS_PER_ACTION = 100, 25
_MOST_SEARCHED, _MOST_IN_LATTICE = 2, 100_000  # continuous actions, and points of the first lattice


@dataclass(frozen=True, eq=False)
class Choices:
    """What is left to choose once the equalities are solved. `listed` is from `actions=`."""

    explicit: Explicit
    listed: Mapping[str, Floats]

    @cached_property
    def continuous(self) -> Collection[str]:
        """Those that are neither integer nor listed."""
        free = self.explicit.free
        return sorted(own.name for own in free if not own.integer and own.name not in self.listed)

    @cached_property
    def combinations(self) -> int:
        """Of all the others. There may be too many to list."""
        return math.prod(
            len(self.listed[v.name]) if v.name in self.listed else int(v.upper - v.lower) + 1
            for v in self.explicit.free
            if v.name not in self.continuous
        )

    def values(self) -> dict[str, Floats]:
        """All that each of those can take."""
        listed = self.listed
        return {
            v.name: listed[v.name] if v.name in listed else np.arange(v.lower, v.upper + 1)
            for v in self.explicit.free
            if v.name not in self.continuous
        }

    @property
    def trials(self) -> int:
        """About how many actions an enumeration or a search tries at one state."""
        if not self.continuous:
            return self.combinations
        return self.combinations * _TRIALS_OF_ONE * _TRIALS_PER_ACTION ** (len(self.continuous) - 1)

    @property
    def reason(self) -> str:
        """For the summary, if they are enumerated or searched."""
        if not self.continuous:
            return f"{self.combinations:,} combinations of actions, and all else follows from them"
        names = listing(self.continuous)
        return f"nonlinear, with only {names} continuous; solver='scip' would prove the optimum"

    def why_not_search(self) -> str | None:
        continuous = self.continuous
        equalities = (row for row in self.explicit.checks if row.is_equality)
        if any(not row.body.symbols.isdisjoint(continuous) for row in equalities):
            return f"an equality binds the continuous {listing(continuous)}"
        lattice = self.combinations * _TRIALS_PER_ACTION ** len(continuous)
        if len(continuous) > _MOST_SEARCHED or lattice > _MOST_IN_LATTICE:
            return "there are too many actions to search"
        return None
