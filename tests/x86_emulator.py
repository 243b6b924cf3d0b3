"""Run the kernels of x86 targets that this CPU lacks, with their instructions spelled out.

Each special instruction becomes plain IR that does the same, lane by lane. So this tests what the
emitters write for a target. The real machine code is generated too, but not run.
"""

from llvmlite import binding

from anyprec_quant.kernels.codegen.ir import I8, I16, I32, I64, Builder, Vector
from anyprec_quant.kernels.codegen.jit import compile_function
from anyprec_quant.kernels.codegen.targets import TARGETS


def look_up(b, table, index, places):
    """`places` gives a lane's place in the table, from the lane's number and its index."""
    kind = table.type.element
    size = 1 if table.type.element == I8 else 4
    entries, indices, out = (b.allocate(v.type, 1) for v in (table, index, index))
    b.write(entries, table)
    b.write(indices, index)

    def lane(i):
        own = b.zext(b.read(b.at(indices, i, size), index.type.element), I64)
        b.write(b.at(out, i, size), b.read(b.at(entries, places(i, own), size), kind))

    b.loop(I64(0), I64(index.type.count), 1, lane)
    return b.read(out, Vector(kind, index.type.count))


def permute(b, table, index, more=None):
    table = b.join([table, more]) if more else table
    return look_up(b, table, index, lambda _, own: b.and_(own, I64(table.type.count - 1)))


def shuffle(b, table, index):
    found = look_up(b, table, index, lambda i, own: b.or_(b.and_(i, I64(48)), b.and_(own, I64(15))))
    return b.select(b.icmp_signed("<", index, index.type(0)), index.type(0), found)


def pairs(b, left, right):
    """Bytes on the left are unsigned."""
    int32s = Vector(I32, left.type.count)
    left = (b.zext if left.type.element == I8 else b.sext)(left, int32s)
    return b.add(*b.unzip(b.mul(left, b.sext(right, int32s))))


def saturated_pairs(b, left, right):
    sums = pairs(b, left, right)
    return b.trunc(b.maximum(b.minimum(sums, sums.type(32767)), sums.type(-32768)), Vector(I16, 32))


def fours(b, sums, *operands):
    int8s = (b.bitcast(each, Vector(I8, 4 * sums.type.count)) for each in operands)
    return b.add(sums, b.add(*b.unzip(pairs(b, *int8s))))


SPELLINGS = {
    "permvar.qi.512": permute,
    "permvar.sf.512": permute,
    "vpermi2var.ps.512": permute,
    "pshuf.b.512": shuffle,
    "pmaddubs.w.512": saturated_pairs,
    "pmaddw.d.512": pairs,
    "vpdpbusd.256": fours,
    "vpdpbusd.512": fours,
}


def compile_spelled_out(module, name, features):
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    real = ",".join(f"+{feature}" for feature in features)
    machine = binding.Target.from_default_triple().create_target_machine(features=real, opt=0)
    assert machine.emit_object(binding.parse_assembly(str(module), binding.create_context()))
    for function in list(module.functions):
        if spell := SPELLINGS.get(function.name.removeprefix("llvm.x86.avx512.")):
            b = Builder(function.append_basic_block())
            b.ret(spell(b, *function.args))
    spelled = str(module).replace("llvm.x86.avx512", "spelled")
    return compile_function(spelled, name, TARGETS["avx2"].features)
