"""What a user asks of a checkpoint: a width, bits a weight, or a size."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

from anyprec_quant.errors import AnyprecError, BadArgument

MIN_BITS = 2
MAX_BITS = 8

_SIZE = re.compile(r"\s*(\d{1,20}\.?\d{0,20}|\.\d{1,20})\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Precision:
    """A size to run at. At most one field is set, and none means all that a checkpoint holds."""

    bits: int | None = None
    """The width of every row. The checkpoint checks it, as only that knows the range."""
    bpw: float | None = None
    """Bits a weight of the quantized tensors, with everything stored for them."""
    size: int | None = None
    """The bytes of all the weight files."""

    @classmethod
    def of(cls, bits: Any = None, bpw: Any = None, size: Any = None) -> "Precision":
        if sum(choice is not None for choice in (bits, bpw, size)) > 1:
            raise AnyprecError("Give only one of --bits, --bpw and --size.")
        return cls(
            bits, bpw if bpw is None else check_bpw(bpw), size if size is None else check_size(size)
        )

    @classmethod
    def several(cls, bits: Any = None, bpw: Any = None, size: Any = None) -> list["Precision"]:
        """Return one for each value given. Each argument is None, a value or a list of them."""
        given = {"bits": bits, "bpw": bpw, "size": size}
        return [cls.of(**{key: one}) for key, values in given.items() for one in _listed(values)]

    @property
    def is_mix(self) -> bool:
        return self.bpw is not None or self.size is not None


def check_bpw(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise BadArgument("bpw", f"must be a number of bits a weight, such as 4.3, not {value!r}.")
    return float(value)


def check_size(value: object, name: str = "size") -> int:
    """Return the bytes in a number, or in text such as 4GB (by 1,000s) or 1.5GiB (by 1,024s)."""
    if isinstance(value, str) and (match := _SIZE.fullmatch(value)):
        power = " kmgt".index((match[2] or " ").lower())
        return int(Decimal(match[1]) * (1024 if match[3] else 1000) ** power)
    if isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf:
        return int(float(value))
    reason = ""
    if isinstance(value, str) and re.search(r"\d,\d", value):
        reason = " A comma there could be a decimal point, mark thousands or part two sizes."
    raise BadArgument(name, f"must be like 4GB, 600MB or 1.5GiB, or bytes, not {value!r}.{reason}")


def describe_size(nbytes: float) -> str:
    """Spell a number of bytes as `check_size` would take it."""
    power = min(max(len(str(int(nbytes))) - 1, 0) // 3, 4)
    return f"{nbytes / 1000**power:.6g}{['B', 'kB', 'MB', 'GB', 'TB'][power]}"


def _listed(values: Any) -> Iterable[Any]:
    if values is None:
        return []
    return values if isinstance(values, Iterable) and not isinstance(values, str) else [values]
