"""The two ends of a mixture of experts: choose each token's experts, and add up their outputs.

A *slot* is one token's use of one expert. A token has `active` of them, best first.
"""

from typing import NamedTuple

from llvmlite import ir

from ..codegen.ir import F32, I16, I32, I64, Builder, Integer, Pointer, Vector, load, pack, size_of
from ..codegen.jit import KernelCall, generated, in_phases
from .block_ops import LANES, exp, sigmoid

_ONE_FLOAT = Vector(F32, 1)
_EXPERT_BITS = 32


class RouteArguments(NamedTuple):
    logits: Pointer  # bfloat16 [tokens, experts]
    choices: Pointer  # int32 [slots]: each slot's expert. A token's are all different.
    shares: Pointer  # float32 [slots]: the softmax of the logits
    tokens: Integer
    experts: Integer
    active: Integer
    normalizes: Integer  # whether the softmax is over the chosen experts alone
    launcher: Pointer
    threads: Integer


class CombineArguments(NamedTuple):
    outputs: Pointer  # bfloat16 [slots, width]
    shares: Pointer  # float32 [slots]
    shared: Pointer  # bfloat16 [tokens, width]: the output of an expert for all tokens, or null
    shared_gates: Pointer  # bfloat16 [tokens]: its shares, before a sigmoid
    out: Pointer  # bfloat16 [tokens, width]
    tokens: Integer
    active: Integer
    width: Integer  # a multiple of `LANES`
    launcher: Pointer
    threads: Integer


def route(target: str, arguments: RouteArguments) -> KernelCall:
    return KernelCall(_route_kernel(target), pack(arguments))


def combine(target: str, arguments: CombineArguments) -> KernelCall:
    return KernelCall(_combine_kernel(target, bool(arguments.shared)), pack(arguments))


@generated
def _route_kernel(target: str) -> ir.Module:
    def tokens(b: Builder, shared: ir.Value) -> None:
        args = load(b, shared, RouteArguments)
        b.claim(shared, size_of(RouteArguments), I64(1), args.tokens, lambda i: _route(b, args, i))

    return in_phases(RouteArguments, [tokens])


def _route(b: Builder, args: RouteArguments, token: ir.Value) -> None:
    logits = b.at(args.logits, b.mul(token, args.experts), 2)
    first = b.mul(token, args.active)
    slots = first, b.add(first, args.active)

    def rank(expert: ir.Value) -> ir.Value:
        """Emit an integer that orders the logits, NaN too. Of equal ones, the first expert wins."""
        bits = b.sext(b.read(b.at(logits, expert, 2), I16), I64)
        ordered = b.xor(bits, b.and_(b.ashr(bits, I64(15)), I64(0x7FFF)))
        return b.sub(b.shl(ordered, I64(_EXPERT_BITS)), expert)

    def choose(slot: ir.Value, taken: ir.Value) -> list[ir.Value]:
        def compare(expert: ir.Value, best: ir.Value) -> list[ir.Value]:
            own = rank(expert)
            return [b.select(b.icmp_signed("<", own, taken), b.maximum(own, best), best)]

        [best] = b.loop(I64(0), args.experts, 1, compare, [I64(-(2**62))])
        b.write(b.at(args.choices, slot, 4), b.trunc(b.neg(best), I32))
        return [best]

    def expert_of(slot: ir.Value) -> ir.Value:
        return b.zext(b.read(b.at(args.choices, slot, 4), I32), I64)

    b.loop(*slots, 1, choose, [I64(2**62)])
    peak = b.read_floats(b.at(logits, expert_of(first), 2), 1)

    def weight(expert: ir.Value) -> ir.Value:
        return exp(b, b.fsub(b.read_floats(b.at(logits, expert, 2), 1), peak))

    zero = [_ONE_FLOAT(None)]
    normalizes = b.icmp_signed("!=", args.normalizes, I64(0))
    counted = b.select(normalizes, I64(0), args.experts)
    [of_all] = b.loop(I64(0), counted, 1, lambda i, total: [b.fadd(total, weight(i))], zero)
    [of_chosen] = b.loop(*slots, 1, lambda i, total: [b.fadd(total, weight(expert_of(i)))], zero)
    total = b.select(normalizes, of_chosen, of_all)

    def write_share(slot: ir.Value) -> None:
        b.write(b.at(args.shares, slot, 4), b.fdiv(weight(expert_of(slot)), total))

    b.loop(*slots, 1, write_share)


@generated
def _combine_kernel(target: str, has_shared: bool) -> ir.Module:
    def tokens(b: Builder, shared: ir.Value) -> None:
        args = load(b, shared, CombineArguments)
        size = size_of(CombineArguments)
        b.claim(shared, size, I64(1), args.tokens, lambda i: _combine(b, args, has_shared, i))

    return in_phases(CombineArguments, [tokens])


def _combine(b: Builder, args: CombineArguments, has_shared: bool, token: ir.Value) -> None:
    first = b.mul(token, args.active)
    if has_shared:
        gate = b.repeat(sigmoid(b, b.read_floats(b.at(args.shared_gates, token, 2), 1)), LANES)

    def some(column: ir.Value) -> None:
        def place(array: ir.Value, row: ir.Value) -> ir.Value:
            return b.at(array, b.add(b.mul(row, args.width), column), 2)

        def add(slot: ir.Value, total: ir.Value) -> list[ir.Value]:
            share = b.splat(b.read(b.at(args.shares, slot, 4), F32), LANES)
            return [b.multiply_add(share, b.read_floats(place(args.outputs, slot), LANES), total)]

        [total] = b.loop(first, b.add(first, args.active), 1, add, [Vector(F32, LANES)(None)])
        if has_shared:
            total = b.multiply_add(gate, b.read_floats(place(args.shared, token), LANES), total)
        b.write_floats(place(args.out, token), total, True)

    b.loop(I64(0), args.width, LANES, some)
