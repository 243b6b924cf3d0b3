"""Count what a text holds and the model will not see, for one warning of each kind."""

import warnings
from collections import Counter

# A source that may be endless is given up on after this many useless records.
MOST_SKIPPED_IN_A_ROW = 100_000


class Omissions:
    """The tally of one reading. Kinds in `told` were reported by an earlier one."""

    def __init__(self, told: set[str] | None = None) -> None:
        self.told = set() if told is None else told
        self.counts: Counter[str] = Counter()
        self.first: dict[str, str] = {}

    def add(self, kind: str, where: str) -> None:
        """Count one more. `kind` is a phrase with `{}` for the number of records."""
        self.counts[kind] += 1
        self.first.setdefault(kind, where)

    def warn(self) -> None:
        for kind, count in self.counts.items():
            amount = f"{count:,} record{'s' * (count != 1)}"
            self.tell(kind, f"{kind.replace('{}', amount, 1)} (first at {self.first[kind]}).")

    def tell(self, kind: str, message: str) -> None:
        """Warn, once for a text however often it is read."""
        if kind not in self.told:
            self.told.add(kind)
            warnings.warn(message, stacklevel=2)
