"""Causal attention in bfloat16, over a KV cache in pages.

A page holds `PAGE_TOKENS` tokens. In it, each key head of each block has its keys as
[head_size, PAGE_TOKENS], so that a query meets them all with no sum across lanes, and then its
values as [PAGE_TOKENS, head_size]. The softmax is updated page by page, in float32.

Neighbouring queries of one key head form a *tile*, and share each reading of the cache. A query's
result is the same to the last bit in a tile of any size, and whichever queries share the tile.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from llvmlite import ir

from ..codegen.ir import (
    F32,
    I16,
    I32,
    I64,
    POINTER,
    Float,
    Integer,
    Pointer,
    Vector,
    define,
    load,
    pack,
    size_of,
)
from ..codegen.jit import KernelCall, generated
from ..codegen.targets import TARGETS, Target
from .block_ops import exp

PAGE_TOKENS = 64
_LOWEST_SCORE = -1e30
_CACHE_LINE = 64


class AttentionArguments(NamedTuple):
    """The kernel's arguments, for `sequences` runs of `tokens` new tokens. Strides are by token."""

    queries: Pointer  # [sequences * tokens, key_heads * group, head_size]
    keys: Pointer  # [sequences * tokens, key_heads, head_size], or null if the pages have them
    values: Pointer  # the same
    out: Pointer  # as the queries, and contiguous
    query_stride: Integer
    key_stride: Integer  # also that of the values
    page_tables: Pointer  # [sequences] of addresses, each of a list of its pages' addresses
    positions: Pointer  # int64 [sequences]: that of each one's first new token
    sequences: Integer
    tokens: Integer
    offset: Integer  # of this block's keys and values in a page, in bytes
    key_heads: Integer
    group: Integer  # queries for each key head
    window: Integer  # the tokens that a query sees, itself included
    scale: Float
    launcher: Pointer
    threads: Integer


_SIZE = size_of(AttentionArguments)


def page_bytes(key_heads: int, head_size: int) -> int:
    """Return the size of one block's share of a page. Unwritten values must be finite."""
    return key_heads * 4 * PAGE_TOKENS * head_size


def attention(target: str, head_size: int, arguments: AttentionArguments) -> KernelCall:
    """Return a call that adds the new keys and values to the pages, and then attends."""
    queries = arguments.tokens * arguments.group
    tile = queries if queries <= 2 else 4
    return KernelCall(_attention_kernel(target, head_size, tile), pack(arguments))


@generated
def _attention_kernel(target: str, head_size: int, tile: int) -> ir.Module:
    module = ir.Module()
    store = _StoreEmitter(module, "store", head_size).emit()
    attend = _TileEmitter(module, TARGETS[target], head_size, tile).emit()
    b, pointer = define(module, "run")
    args = load(b, pointer, AttentionArguments)
    with b.if_then(b.icmp_unsigned("!=", b.ptrtoint(args.keys, I64), I64(0))):
        b.run_threads(store, pointer, _SIZE, args.launcher, args.threads)
    b.run_threads(attend, pointer, _SIZE, args.launcher, args.threads)
    b.ret_void()
    return module


class _AttentionEmitter:
    def __init__(self, module: ir.Module, name: str, head_size: int) -> None:
        self.builder, self.argument = define(module, name)
        self.args = load(self.builder, self.argument, AttentionArguments)
        self.size = head_size
        self.key_bytes = 2 * PAGE_TOKENS * head_size

    def share_out(self, per_head: ir.Value, body: Callable[..., None]) -> ir.Function:
        """Emit `body(sequence, head, number)` for each number below `per_head`, and return."""
        b = self.builder
        args = self.args

        def task(number: ir.Value) -> None:
            heads = b.udiv(number, per_head)
            sequence = b.udiv(heads, args.key_heads)
            body(sequence, b.urem(heads, args.key_heads), b.urem(number, per_head))

        count = b.mul(b.mul(args.sequences, args.key_heads), per_head)
        b.claim(self.argument, _SIZE, I64(1), count, task)
        b.ret_void()
        return b.function

    def first_position(self, sequence: ir.Value) -> ir.Value:
        b = self.builder
        return b.read(b.at(self.args.positions, sequence, 8), I64)

    def keys_at(self, sequence: ir.Value, head: ir.Value, position: ir.Value) -> ir.Value:
        """Emit the address of a head's keys in the page of `position`. Its values follow them."""
        b = self.builder
        args = self.args
        table = b.read(b.at(args.page_tables, sequence, 8), POINTER)
        page = b.read(b.at(table, b.udiv(position, I64(PAGE_TOKENS)), 8), POINTER)
        return b.at(b.at(page, args.offset), head, 2 * self.key_bytes)


class _StoreEmitter(_AttentionEmitter):
    def emit(self) -> ir.Function:
        return self.share_out(I64(1), self._store_head)

    def _store_head(self, sequence: ir.Value, head: ir.Value, _: ir.Value) -> None:
        b = self.builder
        args = self.args

        def store(token: ir.Value) -> None:
            position = b.add(self.first_position(sequence), token)
            slot = b.urem(position, I64(PAGE_TOKENS))
            keys = self.keys_at(sequence, head, position)
            row = b.add(b.mul(sequence, args.tokens), token)
            start = b.add(b.mul(row, args.key_stride), b.mul(head, I64(self.size)))
            value = b.read(b.at(args.values, start, 2), Vector(I16, self.size))
            b.write(b.at(b.at(keys, I64(self.key_bytes)), slot, 2 * self.size), value)

            def scatter(feature: ir.Value) -> None:
                key = b.read(b.at(args.keys, b.add(start, feature), 2), I16)
                b.write(b.at(b.at(keys, slot, 2), feature, 2 * PAGE_TOKENS), key)

            b.loop(I64(0), I64(self.size), 1, scatter)

        b.loop(I64(0), args.tokens, 1, store)


class _TileEmitter(_AttentionEmitter):
    """An emitter of one tile's attention. Its arrays are on the stack, a row for each query."""

    def __init__(self, module: ir.Module, target: Target, head_size: int, tile: int) -> None:
        super().__init__(module, "attend", head_size)
        b = self.builder
        self.tile = tile
        # As many sums as fit the registers.
        self.lanes = PAGE_TOKENS if target.vector_bytes == 64 else PAGE_TOKENS // tile
        self.queries = b.allocate(Vector(F32, 8), tile * head_size // 8)
        self.totals = b.allocate(Vector(F32, 8), tile * head_size // 8)
        self.scores = b.allocate(Vector(F32, 16), tile * PAGE_TOKENS // 16)
        self.peaks = b.allocate(F32, tile)
        self.sums = b.allocate(F32, tile)
        self.fades = b.allocate(F32, tile)

    def emit(self) -> ir.Function:
        b = self.builder
        tiles = b.divide_up(b.mul(self.args.tokens, self.args.group), I64(self.tile))
        return self.share_out(tiles, self._attend)

    def _attend(self, sequence: ir.Value, head: ir.Value, tile: ir.Value) -> None:
        b = self.builder
        args = self.args
        last_query = b.sub(b.mul(args.tokens, args.group), I64(1))

        def number_of(member: ir.Value) -> ir.Value:
            """Emit a member's query number. A tile that overhangs the queries repeats the last."""
            return b.minimum(b.add(b.mul(tile, I64(self.tile)), member), last_query)

        def position_of(member: ir.Value) -> ir.Value:
            return b.add(self.first_position(sequence), b.udiv(number_of(member), args.group))

        def place_of(member: ir.Value, array: ir.Value, stride: ir.Value) -> ir.Value:
            number = number_of(member)
            row = b.add(b.mul(sequence, args.tokens), b.udiv(number, args.group))
            query_head = b.add(b.mul(head, args.group), b.urem(number, args.group))
            return b.at(b.at(array, b.mul(row, stride), 2), query_head, 2 * self.size)

        self._each(
            lambda member: self._begin(member, place_of(member, args.queries, args.query_stride))
        )
        oldest = b.maximum(b.sub(b.add(position_of(I64(0)), I64(1)), args.window), I64(0))
        newest = position_of(I64(self.tile - 1))
        stop = b.add(newest, I64(1))

        def page(start: ir.Value) -> None:
            keys = self.keys_at(sequence, head, start)
            following = b.minimum(b.add(start, I64(PAGE_TOKENS)), newest)
            values = b.at(keys, I64(self.key_bytes))
            filled = b.minimum(b.sub(stop, start), I64(PAGE_TOKENS))
            self._score(keys, values)
            self._each(lambda member: self._soften(member, b.sub(position_of(member), start)))
            self._mix(values, filled, self.keys_at(sequence, head, following))

        b.loop(b.and_(oldest, I64(-PAGE_TOKENS)), stop, PAGE_TOKENS, page)
        width = b.mul(b.mul(args.key_heads, args.group), I64(self.size))
        self._each(lambda member: self._finish(member, place_of(member, args.out, width)))

    def _each(self, body: Callable[[ir.Value], None]) -> None:
        self.builder.loop(I64(0), I64(self.tile), 1, body)

    def _cell(self, array: ir.Value, length: int, member: ir.Value, index: ir.Value) -> ir.Value:
        b = self.builder
        return b.at(b.at(array, member, 4 * length), index, 4)

    def _begin(self, member: ir.Value, query: ir.Value) -> None:
        b = self.builder
        scale = b.splat(self.args.scale, 8)

        def some(feature: ir.Value) -> None:
            scaled = b.fmul(b.read_floats(b.at(query, feature, 2), 8), scale)
            b.write(self._cell(self.queries, self.size, member, feature), scaled)
            b.write(self._cell(self.totals, self.size, member, feature), scaled.type(None))

        b.loop(I64(0), I64(self.size), 8, some)
        b.write(b.at(self.peaks, member, 4), F32(_LOWEST_SCORE))
        b.write(b.at(self.sums, member, 4), F32(0))

    def _accumulate(
        self,
        sums: list[ir.Value],
        factors: tuple[ir.Value, int],
        rows: tuple[ir.Value, int],
        count: ir.Value,
        ahead: ir.Value,
    ) -> list[ir.Value]:
        """Add each member's `factors` times the first `count` of the cache's `rows`.

        Both are an address and a row's length. The same rows at `ahead` are prefetched.
        """
        b = self.builder
        lanes = sums[0].type.count
        first_row, row_length = rows

        def step(index: ir.Value, *totals: ir.Value) -> list[ir.Value]:
            for byte in range(0, 2 * lanes, _CACHE_LINE):
                b.prefetch(b.at(b.at(ahead, index, 2 * row_length), I64(byte)), level=2)
            row = b.read_floats(b.at(first_row, index, 2 * row_length), lanes)
            cells = (self._cell(*factors, I64(member), index) for member in range(self.tile))
            return [
                b.multiply_add(b.splat(b.read(cell, F32), lanes), row, total)
                for cell, total in zip(cells, totals, strict=True)
            ]

        return b.loop(I64(0), count, 1, step, sums)

    def _score(self, keys: ir.Value, ahead: ir.Value) -> None:
        b = self.builder

        def some(slot: ir.Value) -> None:
            zeros = [Vector(F32, self.lanes)(None)] * self.tile
            rows = b.at(keys, slot, 2), PAGE_TOKENS
            factors = self.queries, self.size
            scores = self._accumulate(zeros, factors, rows, I64(self.size), b.at(ahead, slot, 2))
            for member, score in enumerate(scores):
                b.write(self._cell(self.scores, PAGE_TOKENS, I64(member), slot), score)

        b.loop(I64(0), I64(PAGE_TOKENS), self.lanes, some)

    def _soften(self, member: ir.Value, own_slot: ir.Value) -> None:
        """Turn a query's scores into softmax weights. Its own slot may lie outside this page."""
        b = self.builder
        floats = Vector(F32, PAGE_TOKENS)
        slots = Vector(I32, PAGE_TOKENS)(list(range(PAGE_TOKENS)))
        ages = b.sub(b.splat(b.trunc(own_slot, I32), PAGE_TOKENS), slots)
        # Read as unsigned, a later token's age is beyond any window.
        is_seen = b.icmp_unsigned("<", ages, b.splat(b.trunc(self.args.window, I32), PAGE_TOKENS))
        row = self._cell(self.scores, PAGE_TOKENS, member, I64(0))
        scores = b.select(is_seen, b.read(row, floats), floats(_LOWEST_SCORE))
        old_peak = b.read(b.at(self.peaks, member, 4), F32)
        peak = b.maximum_float(b.largest(scores), old_peak)
        weights = exp(b, b.fsub(scores, b.splat(peak, PAGE_TOKENS)))
        weights = b.select(is_seen, weights, floats(None))
        fade = b.extract_element(exp(b, b.splat(b.fsub(old_peak, peak), 4)), I32(0))
        faded = b.fmul(b.read(b.at(self.sums, member, 4), F32), fade)
        b.write(row, weights)
        b.write(b.at(self.peaks, member, 4), peak)
        b.write(b.at(self.fades, member, 4), fade)
        b.write(b.at(self.sums, member, 4), b.fadd(faded, b.total(weights)))

    def _mix(self, values: ir.Value, filled: ir.Value, ahead: ir.Value) -> None:
        b = self.builder
        lanes = math.gcd(self.lanes, self.size)

        def some(feature: ir.Value) -> None:
            cells = [self._cell(self.totals, self.size, I64(m), feature) for m in range(self.tile)]
            fades = [b.read(b.at(self.fades, I64(m), 4), F32) for m in range(self.tile)]
            faded = [
                b.fmul(b.read(cell, Vector(F32, lanes)), b.splat(fade, lanes))
                for cell, fade in zip(cells, fades, strict=True)
            ]
            rows = b.at(values, feature, 2), self.size
            factors = self.scores, PAGE_TOKENS
            totals = self._accumulate(faded, factors, rows, filled, b.at(ahead, feature, 2))
            for cell, total in zip(cells, totals, strict=True):
                b.write(cell, total)

        b.loop(I64(0), I64(self.size), lanes, some)

    def _finish(self, member: ir.Value, out: ir.Value) -> None:
        b = self.builder
        factor = b.splat(b.fdiv(F32(1), b.read(b.at(self.sums, member, 4), F32)), 8)

        def some(feature: ir.Value) -> None:
            total = b.read(self._cell(self.totals, self.size, member, feature), factor.type)
            b.write_floats(b.at(out, feature, 2), b.fmul(total, factor), True)

        b.loop(I64(0), I64(self.size), 8, some)
