"""Multiply by a small matrix that was not quantized, such as a router, in bfloat16.

torch's sums depend on the batch and on the threads. These do not.
"""

from typing import NamedTuple

from llvmlite import ir

from ..codegen.ir import F32, I64, Builder, Integer, Pointer, Vector, load, pack, size_of
from ..codegen.jit import KernelCall, generated, in_phases
from .block_ops import LANES

_ROWS = 4  # They share each reading of a token.
_CLAIMED = 4 * _ROWS


class DenseArguments(NamedTuple):
    inputs: Pointer  # [tokens, columns]
    weights: Pointer  # [rows, columns]
    outputs: Pointer  # [tokens, rows]
    tokens: Integer
    rows: Integer
    columns: Integer  # a multiple of `LANES`
    launcher: Pointer
    threads: Integer


def dense_matmul(target: str, arguments: DenseArguments) -> KernelCall:
    return KernelCall(_dense_kernel(target), pack(arguments))


@generated
def _dense_kernel(target: str) -> ir.Module:
    return in_phases(DenseArguments, [_multiply])


def _multiply(b: Builder, shared: ir.Value) -> None:
    args = load(b, shared, DenseArguments)

    def some_rows(first: ir.Value) -> None:
        # Rows that overhang the matrix repeat the last.
        last = b.sub(args.rows, I64(1))
        rows = [b.minimum(b.add(first, I64(i)), last) for i in range(_ROWS)]
        b.loop(I64(0), args.tokens, 1, lambda token: _dot(b, args, rows, token))

    b.claim_runs(shared, size_of(DenseArguments), _CLAIMED, args.rows, _ROWS, some_rows)


def _dot(b: Builder, args: DenseArguments, rows: list[ir.Value], token: ir.Value) -> None:
    def read(matrix: ir.Value, row: ir.Value, column: ir.Value) -> ir.Value:
        return b.read_floats(b.at(matrix, b.add(b.mul(row, args.columns), column), 2), LANES)

    def add(column: ir.Value, *sums: ir.Value) -> list[ir.Value]:
        values = read(args.inputs, token, column)
        weights = (read(args.weights, row, column) for row in rows)
        return [b.multiply_add(w, values, total) for w, total in zip(weights, sums, strict=True)]

    sums = b.loop(I64(0), args.columns, LANES, add, [Vector(F32, LANES)(None)] * _ROWS)
    for row, total in zip(rows, sums, strict=True):
        place = b.at(args.outputs, b.add(b.mul(token, args.rows), row), 2)
        b.write_floats(place, b.total(total), True)
