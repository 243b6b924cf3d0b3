"""The shared parts of the integer matmuls: rounding to int8, and int8 dot products."""

from llvmlite import ir

from ..codegen.ir import F32, I16, I32, Builder, Vector, like
from ..codegen.targets import Target

_ROUNDER = 1.5 * 2**23  # Adding it leaves a small float32, rounded, in the lowest bits.


def input_peak(target: Target) -> int:
    """Return the largest input byte. `pmaddubsw` adds two products in 16 bits, and can saturate."""
    return 63 if target.dot == "pmaddubsw" else 127


def fine_steps(target: Target) -> int:
    """Return how many steps of an input's fine byte make one of its coarse. See `small_dot`."""
    return 16 if target.dot == "pmaddubsw" else 254


def table_offset(target: Target) -> int:
    """Return the offset that makes weights unsigned, as x86 needs. The inputs' biases undo it."""
    return 0 if target.is_arm else 128


def magnitudes(b: Builder, values: ir.Value) -> ir.Value:
    """Emit the bits of each absolute value. NaN and infinity are largest, so reach the outputs.

    `values` are float32, or else the bits of floats of any width, as integers.
    """
    width = getattr(values.type.element, "width", 32)
    integers = like(values, ir.IntType(width))
    return b.and_(b.bitcast(values, integers), integers((1 << width - 1) - 1))


def unit_of(b: Builder, largest: ir.Value, peak: int) -> ir.Value:
    """Emit the float32 value of one integer step, if the largest of `magnitudes` becomes `peak`."""
    floats = like(largest, F32)
    return b.fadd(b.fmul(b.bitcast(largest, floats), floats(1 / peak)), floats(2.0**-120))


def in_units(b: Builder, values: ir.Value, peak: int) -> tuple[ir.Value, ir.Value]:
    """Emit one unit for a whole vector, and the vector divided by it, which is within `peak`."""
    unit = unit_of(b, b.reduce("smax", magnitudes(b, values)), peak)
    return unit, b.fmul(values, b.splat(b.fdiv(F32(1), unit), values.type.count))


def low_bytes(b: Builder, values: ir.Value, factors: ir.Value, offset: int) -> ir.Value:
    """Emit int32s whose lowest bytes are the rounded products, plus `offset`."""
    return b.bitcast(
        b.multiply_add(values, factors, values.type(_ROUNDER + offset)), like(values, I32)
    )


def nearest(b: Builder, values: ir.Value) -> ir.Value:
    """Round each small float to the nearest int32."""
    int32s = like(values, I32)
    rounder = values.type(_ROUNDER)
    raised = b.bitcast(b.fadd(values, rounder), int32s)
    return b.sub(raised, b.bitcast(rounder, int32s))


def dot(
    b: Builder, target: Target, sums: ir.Value, weights: ir.Value, inputs: ir.Value
) -> ir.Value:
    """Add the products of each 32-bit lane's four bytes to `sums`."""
    int32s = sums.type
    int16s = Vector(I16, 2 * sums.type.count)
    width = 8 * target.vector_bytes
    if target.dot == "vpdpbusd":
        # LLVM took these bytes as 32-bit lanes at first, and still upgrades that form.
        operands = (b.bitcast(value, int32s) for value in (weights, inputs))
        return b.intrinsic(f"llvm.x86.avx512.vpdpbusd.{width}", int32s, sums, *operands)
    if target.dot == "sdot":
        return b.intrinsic("llvm.aarch64.neon.sdot.v4i32.v16i8", int32s, sums, weights, inputs)
    if target.dot == "pmaddubsw":
        return b.add(sums, widen(b, target, small_dot(b, target, None, weights, inputs)))
    products = b.mul(*(b.sext(value, Vector(I16, 16)) for value in (weights, inputs)))
    pairs = b.intrinsic("llvm.aarch64.neon.addp.v8i16", int16s, *b.split(products, 8))
    return b.add(sums, b.intrinsic("llvm.aarch64.neon.saddlp.v4i32.v8i16", int32s, pairs))


def small_dot(
    b: Builder, target: Target, sums: ir.Value | None, weights: ir.Value, inputs: ir.Value
) -> ir.Value:
    """Add products as `dot` does, but in 16 bits where that pays, so `widen` must follow.

    Eight such additions fit in 16 bits, if the inputs are fine bytes within `fine_steps`.
    """
    size = target.vector_bytes
    if target.dot != "pmaddubsw":
        return dot(b, target, sums or Vector(I32, size // 4)(0), weights, inputs)
    name = "avx512.pmaddubs.w.512" if size == 64 else "avx2.pmadd.ub.sw"
    pairs = b.intrinsic(f"llvm.x86.{name}", Vector(I16, size // 2), weights, inputs)
    return b.add(sums, pairs) if sums else pairs


def widen(b: Builder, target: Target, sums: ir.Value) -> ir.Value:
    """Convert the sums of `small_dot` to 32-bit lanes."""
    return pair_products(b, target, sums, sums.type(1)) if sums.type.element == I16 else sums


def pair_products(b: Builder, target: Target, left: ir.Value, right: ir.Value) -> ir.Value:
    """Multiply int16 lanes, and add each two neighbours in 32 bits. Only x86 has this."""
    name = "avx512.pmaddw.d.512" if target.vector_bytes == 64 else "avx2.pmadd.wd"
    return b.intrinsic(f"llvm.x86.{name}", Vector(I32, left.type.count // 2), left, right)
