"""A builder of vector code in LLVM's IR, and the packed arguments that its kernels take.

These kernels use llvmlite, Numba's own back end, directly. Numba fixes one CPU for the whole
process, whereas here each kernel names its own, so one machine can run every path that it supports.

A kernel's arguments are declared once, as a NamedTuple of `Pointer`, `Integer`, `Float` and
`Planes`. The caller fills it with addresses and numbers, and `pack`s it. The kernel's emitter
`load`s it, and gets IR values under the same names.
"""

import struct
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Annotated, Any, Protocol, TypeVar, get_args, get_type_hints

from llvmlite import ir

I1, I8, I16, I32, I64 = (ir.IntType(width) for width in (1, 8, 16, 32, 64))
F16 = ir.HalfType()
F32 = ir.FloatType()
POINTER = ir.PointerType()
VOID = ir.VoidType()
Vector = ir.VectorType


# The types of arguments: each has its IR type, and its format code for `struct`.
PLANES = 8
Pointer = Annotated[Any, POINTER, "Q"]
Integer = Annotated[Any, I64, "Q"]
Float = Annotated[Any, F32, "f4x"]
Planes = Annotated[Any, POINTER, f"{PLANES}Q"]
"""The addresses of eight planes. It must be the last field, and be called `planes`."""

_Arguments = TypeVar("_Arguments", bound=tuple[Any, ...])


class _BFloat(ir.Type):
    """LLVM's bfloat16, which llvmlite does not name."""

    def _to_string(self) -> str:
        return "bfloat"


BF16 = _BFloat()


class Kernel(Protocol):
    """A compiled kernel. It takes packed `arguments`, and trusts them. A call releases the GIL."""

    address: int

    def __call__(self, arguments: bytes, /) -> None: ...


def like(value: ir.Value, element: ir.Type) -> ir.Type:
    """Return the type that has as many lanes as `value`, each an `element`."""
    return Vector(element, value.type.count) if isinstance(value.type, Vector) else element


class Builder(ir.IRBuilder):
    """An IR builder with loops, byte addressing and the vector idioms that the kernels share."""

    def loop(
        self,
        start: ir.Value,
        stop: ir.Value,
        step: int,
        body: Callable[..., Sequence[ir.Value] | None],
        carried: Sequence[ir.Value] = (),
    ) -> list[ir.Value]:
        """Emit `for i in range(start, stop, step): carried = body(i, *carried)`."""
        before = self.block
        head, inside, after = (self.append_basic_block() for _ in range(3))
        self.branch(head)
        self.position_at_end(head)
        state = [self.phi(value.type) for value in (start, *carried)]
        self.cbranch(self.icmp_signed("<", state[0], stop), inside, after)
        self.position_at_end(inside)
        results = body(*state) or ()
        following = (self.add(state[0], I64(step)), *results)
        for phi, first, later in zip(state, (start, *carried), following, strict=True):
            phi.add_incoming(first, before)
            phi.add_incoming(later, self.block)
        self.branch(head)
        self.position_at_end(after)
        return state[1:]

    def at(self, pointer: ir.Value, index: ir.Value, size: int = 1) -> ir.Value:
        """Emit the address `index * size` bytes past `pointer`."""
        return self.gep(pointer, [self.mul(index, I64(size))], source_etype=I8)

    def allocate(self, kind: ir.Type, count: int) -> ir.Value:
        """Reserve room on the stack, once for the whole function, and return its address."""
        with self.goto_entry_block():
            room = self.alloca(kind, count)
        room.type = POINTER  # llvmlite makes it a typed pointer, which refuses other types
        return room

    def constant_memory(self, value: ir.Constant) -> ir.Value:
        """Return the address of a global copy of `value`, which the compiler does not fold."""
        variable = ir.GlobalVariable(self.module, value.type, self.module.get_unique_name("data"))
        variable.initializer = value
        variable.linkage = "private"
        variable.type = POINTER
        return variable

    def read(self, pointer: ir.Value, kind: ir.Type) -> ir.Value:
        return self.load(pointer, typ=kind, align=1)

    def write(self, pointer: ir.Value, value: ir.Value) -> None:
        self.store(value, pointer, align=1)

    def call_kernel(self, address: ir.Value, argument: ir.Value) -> None:
        """Call another kernel, whose address is an integer."""
        kind = ir.PointerType(ir.FunctionType(VOID, [POINTER]))
        self.call(self.inttoptr(address, kind), [argument])

    def run_threads(
        self,
        worker: ir.Function,
        arguments: ir.Value,
        size: int,
        launcher: ir.Value,
        threads: ir.Value,
    ) -> None:
        """Run `worker` on each thread, with `size` bytes of arguments and a counter to `claim`."""
        shared = self.allocate(I64, size // 8 + 1)
        self.write(shared, self.read(arguments, ir.ArrayType(I64, size // 8)))
        self.write(self.at(shared, I64(size)), I64(0))
        with self.if_else(self.icmp_signed(">", threads, I64(1))) as (several, one):
            with several:
                signature = ir.FunctionType(VOID, [worker.type, POINTER, I32, I32])
                launch = self.inttoptr(self.ptrtoint(launcher, I64), ir.PointerType(signature))
                self.call(launch, [worker, shared, self.trunc(threads, I32), I32(0)])
            with one:
                self.call(worker, [shared])

    def claim(
        self,
        arguments: ir.Value,
        size: int,
        step: ir.Value,
        stop: ir.Value,
        body: Callable[[ir.Value], object],
    ) -> None:
        """Take steps off the shared counter until `stop`, so that a slow thread holds nobody up."""
        head, inside, after = (self.append_basic_block() for _ in range(3))
        self.branch(head)
        self.position_at_end(head)
        start = self.atomic_rmw("add", self.at(arguments, I64(size)), step, "monotonic")
        self.cbranch(self.icmp_signed("<", start, stop), inside, after)
        self.position_at_end(inside)
        body(start)
        self.branch(head)
        self.position_at_end(after)

    def claim_runs(
        self,
        arguments: ir.Value,
        size: int,
        run: int,
        stop: ir.Value,
        step: int,
        body: Callable[[ir.Value], None],
    ) -> None:
        """Emit `for i in range(0, stop, step)`, which the threads claim `run` at a time."""

        def some(start: ir.Value) -> None:
            self.loop(start, self.minimum(self.add(start, I64(run)), stop), step, body)

        self.claim(arguments, size, I64(run), stop, some)

    def prefetch(self, pointer: ir.Value, level: int = 1) -> None:
        """Prefetch a line into the cache of this level. It never faults."""
        self.intrinsic("llvm.prefetch.p0", VOID, pointer, I32(0), I32(4 - level), I32(1))

    def divide_up(self, value: ir.Value, divisor: ir.Value) -> ir.Value:
        return self.udiv(self.add(value, self.sub(divisor, I64(1))), divisor)

    def round_up(self, value: ir.Value, power_of_two: int) -> ir.Value:
        return self.and_(self.add(value, I64(power_of_two - 1)), I64(-power_of_two))

    def splat(self, value: ir.Value, count: int) -> ir.Value:
        return self.repeat(self.insert_element(Vector(value.type, 1)(None), value, I32(0)), count)

    def multiply_add(self, left: ir.Value, right: ir.Value, total: ir.Value) -> ir.Value:
        return self.intrinsic(
            f"llvm.fmuladd.v{total.type.count}f32", total.type, left, right, total
        )

    def look_up_on_arm(self, table: ir.Value, indices: ir.Value) -> ir.Value:
        """Look indices up with NEON's `tbl`, in a table of 16, 32 or 64 bytes."""
        parts = self.split(table, 16)
        name = f"llvm.aarch64.neon.tbl{len(parts)}.v16i8"
        return self.join(
            [self.intrinsic(name, some.type, *parts, some) for some in self.split(indices, 16)]
        )

    def look_up_floats(self, table: ir.Value, indices: ir.Value) -> ir.Value:
        """Look up 8, 16 or 32 float32 with x86's permutes, which read only an index's low bits."""
        name = {8: "avx2.permps", 16: "avx512.permvar.sf.512", 32: "avx512.vpermi2var.ps.512"}
        first, *rest = self.split(table, min(16, table.type.count))
        found = [
            self.intrinsic(f"llvm.x86.{name[table.type.count]}", first.type, first, some, *rest)
            for some in self.split(indices, first.type.count)
        ]
        return self.join(found)

    def minimum(self, first: ir.Value, second: ir.Value) -> ir.Value:
        return self.select(self.icmp_signed("<", first, second), first, second)

    def maximum(self, first: ir.Value, second: ir.Value) -> ir.Value:
        return self.select(self.icmp_signed(">", first, second), first, second)

    def maximum_float(self, first: ir.Value, second: ir.Value) -> ir.Value:
        """Emit the larger of two floats, or `second` if either is NaN."""
        return self.select(self.fcmp_ordered(">", first, second), first, second)

    def root(self, value: ir.Value) -> ir.Value:
        lanes = f"v{value.type.count}" if isinstance(value.type, Vector) else ""
        return self.intrinsic(f"llvm.sqrt.{lanes}f32", value.type, value)

    def reduce(self, operation: str, integers: ir.Value) -> ir.Value:
        """Reduce all lanes of a vector of integers, by the operation "add" or "smax"."""
        kind = integers.type
        name = f"llvm.vector.reduce.{operation}.v{kind.count}{kind.element}"
        return self.intrinsic(name, kind.element, integers)

    def transpose(self, vectors: Sequence[ir.Value]) -> Sequence[ir.Value]:
        """Transpose a square matrix: as many vectors as each has lanes.

        x86 shuffles cheaply only within 16 bytes, so such squares are transposed, and then moved.
        """
        count = len(vectors)
        side = min(count, 128 // getattr(vectors[0].type.element, "width", 32))
        squares = (vectors[first : first + side] for first in range(0, count, side))
        turned = [self._zip_all(rows, 1, side) for rows in squares]
        moved = [self._zip_all(rows, side, count) for rows in zip(*turned, strict=True)]
        return [vector for rows in zip(*moved, strict=True) for vector in rows]

    def _zip_all(self, vectors: Sequence[ir.Value], unit: int, span: int) -> Sequence[ir.Value]:
        """Transpose each `span` of the lanes, as a matrix whose entries are `unit` lanes."""
        count = vectors[0].type.count
        half = len(vectors) // 2
        places = [(i - i % span, *divmod(i % span, unit)) for i in range(count)]
        zipped = [
            [start + (side + i // 2) * unit + lane + i % 2 * count for start, i, lane in places]
            for side in (0, half)
        ]
        for _ in range(half.bit_length()):
            pairs = zip(vectors[:half], vectors[half:], strict=True)
            vectors = [self.pick(a, lanes, other) for a, other in pairs for lanes in zipped]
        return vectors

    def intrinsic(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        function = self.module.globals.get(name) or ir.Function(
            self.module, ir.FunctionType(result, [value.type for value in arguments]), name
        )
        return self.call(function, arguments)

    def pick(self, vector: ir.Value, lanes: Iterable[int], other: ir.Value = None) -> ir.Value:
        """Select the given lanes of `vector`. Indices past its end select from `other`."""
        chosen = list(lanes)
        return self.shuffle_vector(vector, other or vector, Vector(I32, len(chosen))(chosen))

    def split(self, vector: ir.Value, size: int) -> list[ir.Value]:
        starts = range(0, vector.type.count, size)
        return [self.pick(vector, range(start, start + size)) for start in starts]

    def unzip(self, vector: ir.Value) -> list[ir.Value]:
        """Split a vector into its even lanes and its odd lanes."""
        return [self.pick(vector, range(first, vector.type.count, 2)) for first in (0, 1)]

    def join(self, vectors: Sequence[ir.Value]) -> ir.Value:
        """Concatenate vectors of equal length. Their number must be a power of two."""
        if len(vectors) == 1:
            return vectors[0]
        half = len(vectors) // 2
        first = self.join(vectors[:half])
        second = self.join(vectors[half:])
        return self.pick(first, range(2 * first.type.count), second)

    def repeat(self, vector: ir.Value, count: int) -> ir.Value:
        """Repeat `vector` until it fills `count` lanes."""
        return self.pick(vector, (lane % vector.type.count for lane in range(count)))

    def total(self, vector: ir.Value) -> ir.Value:
        while vector.type.count > 1:
            vector = self.fadd(*self.split(vector, vector.type.count // 2))
        return self.extract_element(vector, I32(0))

    def largest(self, floats: ir.Value) -> ir.Value:
        while floats.type.count > 1:
            floats = self.maximum_float(*self.split(floats, floats.type.count // 2))
        return self.extract_element(floats, I32(0))

    def read_floats(self, pointer: ir.Value, count: int, bfloat16: bool = True) -> ir.Value:
        """Load `count` bfloat16 or else float16 values, as a vector of float32."""
        floats = Vector(F32, count)
        int32s = Vector(I32, count)
        if not bfloat16:
            return self.fpext(self.read(pointer, Vector(F16, count)), floats)
        patterns = self.zext(self.read(pointer, Vector(I16, count)), int32s)
        return self.bitcast(self.shl(patterns, int32s(16)), floats)

    def write_floats(self, pointer: ir.Value, values: ir.Value, bfloat16: bool) -> None:
        """Store a float32 or a vector of them, rounding to the nearest even if in bfloat16."""
        if bfloat16:
            int32s = like(values, I32)
            pattern = self.bitcast(values, int32s)
            odd = self.and_(self.lshr(pattern, int32s(16)), int32s(1))
            rounded = self.lshr(self.add(pattern, self.add(odd, int32s(0x7FFF))), int32s(16))
            is_nan = self.fcmp_unordered("uno", values, values)
            values = self.trunc(self.select(is_nan, int32s(0x7FC0), rounded), like(values, I16))
        self.write(pointer, values)


def define(module: ir.Module, name: str) -> tuple[Builder, ir.Value]:
    """Start a function `void name(void *)`. Returns its builder and its argument."""
    function = ir.Function(module, ir.FunctionType(VOID, [POINTER]), name)
    function.attributes.add("nounwind")
    function.attributes.alignstack = 64  # Or spilled vectors would straddle cache lines.
    return Builder(function.append_basic_block()), function.args[0]


def pack(arguments: Any) -> bytes:
    """Pack arguments into the bytes that a kernel is called with, eight for each value."""
    kind: type = type(arguments)
    return _layout(kind).pack(*_flatten(arguments))


def size_of(kind: type) -> int:
    return _layout(kind).size


def load(b: Builder, pointer: ir.Value, kind: type[_Arguments]) -> _Arguments:
    """Emit the reading of packed arguments."""
    fields = {}
    for name, (element, _) in _declarations(kind).items():
        start = field_at(b, pointer, kind, name)
        if name == "planes":
            fields[name] = [b.read(b.at(start, I64(i), 8), element) for i in range(PLANES)]
        else:
            fields[name] = b.read(start, element)
    return kind(**fields)


def store(b: Builder, pointer: ir.Value, arguments: Any) -> None:
    """Emit the packing of arguments, for a call from one kernel to another."""
    for place, value in enumerate(_flatten(arguments)):
        b.write(b.at(pointer, I64(place), 8), value)


def field_at(b: Builder, pointer: ir.Value, kind: Any, name: str) -> ir.Value:
    return b.at(pointer, I64(kind._fields.index(name)), 8)


def _flatten(arguments: Any) -> tuple[Any, ...]:
    if arguments._fields[-1] == "planes":
        return *arguments[:-1], *arguments.planes
    return arguments


@cache
def _declarations(kind: type) -> dict[str, tuple[Any, ...]]:
    """Return each field's IR type, and its format code for `struct`."""
    hints = get_type_hints(kind, include_extras=True)
    return {name: get_args(hint)[1:] for name, hint in hints.items()}


@cache
def _layout(kind: type) -> struct.Struct:
    return struct.Struct("".join(code for _, code in _declarations(kind).values()))
