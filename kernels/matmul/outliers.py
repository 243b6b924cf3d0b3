"""Keep the largest columns of inputs out of an int8 matmul, as LLM.int8() does.

Trained models have a few columns that would set the int8 unit of their neighbours, and that magnify
their own weights' rounding (Dettmers et al., 2022). Each group of columns sets its own aside, in a
*ledger*, and those are multiplied in floats.
"""

from collections.abc import Callable

from llvmlite import ir

from ..codegen.ir import F32, I32, I64, Builder, Vector
from .tiles import GROUP, MOST_TOKENS

# A column is an outlier if its inputs are so many times the size that is usual in its group.
OUTLIER_SIZE = 3
MOST_OUTLIERS = 8  # in a group
# A ledger has an int64 count, that many int64 columns, and then float32 [tokens, MOST_OUTLIERS].
_COLUMNS = 8
_VALUES = 128
LEDGER_BYTES = _VALUES + 4 * MOST_TOKENS * MOST_OUTLIERS
_LANES = 64


class Ledger:
    """An emitter of the work on one group's outliers. Columns count from the group's start."""

    def __init__(self, b: Builder, address: ir.Value) -> None:
        self.builder = b
        self.address = address

    def choose(self, inputs: ir.Value, stride: ir.Value, tokens: ir.Value) -> None:
        """List the outliers among float32 `inputs` [tokens, GROUP], largest first."""
        b = self.builder
        keys = b.allocate(Vector(I32, _LANES), GROUP // _LANES)

        def measure(first: ir.Value) -> None:
            def add(token: ir.Value, energies: ir.Value) -> list[ir.Value]:
                row = b.at(inputs, b.add(b.mul(token, stride), first), 4)
                values = b.read(row, energies.type)
                return [b.multiply_add(values, values, energies)]

            [energies] = b.loop(I64(0), tokens, 1, add, [Vector(F32, _LANES)(None)])
            b.write(b.at(keys, first, 4), energies)

        b.loop(I64(0), I64(GROUP), _LANES, measure)
        # A key is an energy's bits, with the column in place of the lowest eight.
        int32s = Vector(I32, GROUP)
        bits = b.and_(b.read(keys, int32s), int32s(0x7FFFFF00))
        b.write(keys, b.or_(bits, int32s(list(range(GROUP)))))
        # A float's bits are nearly its logarithm, so their mean is nearly a geometric mean.
        usual = b.bitcast(b.reduce("add", b.lshr(bits, int32s(8))), F32)
        least = b.fmul(usual, F32(OUTLIER_SIZE**2))

        def take(_: ir.Value, count: ir.Value) -> list[ir.Value]:
            key = b.reduce("smax", b.read(keys, int32s))
            column = b.zext(b.and_(key, I32(GROUP - 1)), I64)
            b.write(b.at(keys, column, 4), I32(0))
            b.write(self._column_at(count), column)
            is_outlier = b.fcmp_ordered(">", b.bitcast(key, F32), least)
            return [b.add(count, b.zext(is_outlier, I64))]

        [count] = b.loop(I64(0), I64(MOST_OUTLIERS), 1, take, [I64(0)])
        b.write(self.address, count)

    def set_aside(self, token: ir.Value, values: ir.Value) -> None:
        """Move one token's outliers here from float32 `values` [GROUP], and leave zeros there."""
        b = self.builder

        def move(number: ir.Value, column: ir.Value) -> None:
            b.write(self._value_at(token, number), b.read(b.at(values, column, 4), F32))
            b.write(b.at(values, column, 4), F32(0))

        self._each(move)

    def multiply(
        self,
        read_weight: Callable[[ir.Value, ir.Value], ir.Value],
        totals: ir.Value,
        channels: int,
        tokens: ir.Value,
    ) -> None:
        """Add the outliers' products to float32 `totals` [tokens, channels].

        `read_weight` takes a channel and a column, and emits their weight as float32 [1].
        """
        b = self.builder
        floats = Vector(F32, channels)
        weights = b.allocate(floats, MOST_OUTLIERS)
        count = b.read(self.address, I64)

        def gather(number: ir.Value, column: ir.Value) -> None:
            line = b.at(weights, number, 4 * channels)
            b.loop(
                I64(0),
                I64(channels),
                1,
                lambda i: b.write(b.at(line, i, 4), read_weight(i, column)),
            )

        def add_to(token: ir.Value) -> None:
            def add(number: ir.Value, total: ir.Value) -> list[ir.Value]:
                value = b.splat(b.read(self._value_at(token, number), F32), channels)
                line = b.read(b.at(weights, number, 4 * channels), floats)
                return [b.multiply_add(value, line, total)]

            place = b.at(totals, token, 4 * channels)
            b.write(place, *b.loop(I64(0), count, 1, add, [b.read(place, floats)]))

        with b.if_then(b.icmp_signed(">", count, I64(0))):
            self._each(gather)
            b.loop(I64(0), tokens, 1, add_to)

    def _each(self, body: Callable[[ir.Value, ir.Value], None]) -> None:
        """Emit `body(number, column)` for each outlier."""
        b = self.builder
        count = b.read(self.address, I64)
        b.loop(I64(0), count, 1, lambda i: body(i, b.read(self._column_at(i), I64)))

    def _column_at(self, number: ir.Value) -> ir.Value:
        b = self.builder
        return b.at(b.at(self.address, I64(_COLUMNS)), number, 8)

    def _value_at(self, token: ir.Value, number: ir.Value) -> ir.Value:
        b = self.builder
        return b.at(b.at(b.at(self.address, I64(_VALUES)), token, 4 * MOST_OUTLIERS), number, 4)
