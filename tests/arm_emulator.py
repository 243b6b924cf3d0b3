"""Run the kernels' ARM machine code under unicorn, on this process's own memory.

As a script, it prints the instructions for each weight of a matvec, by width.
"""

import ctypes
import io

import numpy as np
from elftools.elf.elffile import ELFFile
from llvmlite import binding
from unicorn import UC_ARCH_ARM64, UC_HOOK_BLOCK, UC_HOOK_MEM_UNMAPPED, UC_MODE_ARM, UC_PROT_ALL, Uc
from unicorn import arm64_const as arm

WINDOW = 1 << 24  # The emulator sees the host's memory at the same addresses, this much at a time.
RETURN = 0x1000
# Relocations, by their numbers in the ABI. These hold an address's low 12 bits, shifted so far.
SHIFTS = {277: 0, 278: 0, 284: 1, 285: 2, 286: 3, 299: 4}
PAGE = 275
BRANCHES = (282, 283)


def address_of(array, alignment=4096):
    return array.ctypes.data + -array.ctypes.data % alignment


def patch(word, kind, place, target):
    if kind in SHIFTS:
        return word | (target & 0xFFF) >> SHIFTS[kind] << 10
    if kind == PAGE:
        pages = (target >> 12) - (place >> 12)
        return word | (pages & 3) << 29 | (pages >> 2 & 0x7FFFF) << 5
    assert kind in BRANCHES, kind
    return word | (target - place) >> 2 & 0x3FFFFFF


class ArmFunction:
    """Stands in for what `jit.compile_function` returns."""

    instructions = 0  # Run so far, by all functions.

    def __init__(self, module, name, features):
        binding.initialize_all_targets()
        binding.initialize_all_asmprinters()
        self.has_dot = "dotprod" in features
        machine = binding.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine(
            features=",".join(f"+{feature}" for feature in features),
            opt=2,
            reloc="static",
            codemodel="small",
        )
        parsed = binding.parse_assembly(str(module), binding.create_context())
        for function in parsed.functions:
            if function.name != name and not function.is_declaration:
                function.linkage = "internal"  # So that it needs no table of addresses.
        data = machine.emit_object(parsed)
        # The object file is its own image: each section stays at its offset.
        self.image = np.zeros(len(data) + 4096, np.uint8)
        base = address_of(self.image)
        file = ELFFile(io.BytesIO(data))
        ctypes.memmove(base, data, len(data))
        symbols = file.get_section_by_name(".symtab")

        def locate(symbol):
            assert symbol["st_shndx"] != "SHN_UNDEF", f"The kernel calls {symbol.name}."
            return base + file.get_section(symbol["st_shndx"])["sh_offset"] + symbol["st_value"]

        text, relocations = map(file.get_section_by_name, (".text", ".rela.text"))
        for entry in relocations.iter_relocations() if relocations else ():
            place = base + text["sh_offset"] + entry["r_offset"]
            target = locate(symbols.get_symbol(entry["r_info_sym"])) + entry["r_addend"]
            word = ctypes.c_uint32.from_address(place)
            word.value = patch(word.value, entry["r_info_type"], place, target)
        self.address = locate(symbols.get_symbol_by_name(name)[0])

    def __call__(self, arguments):
        def share(emulator, _access, address, *_):
            start = address - address % WINDOW
            emulator.mem_map_ptr(start, WINDOW, UC_PROT_ALL, start)
            return True

        def count(_emulator, _address, size, _):
            ArmFunction.instructions += size // 4

        emulator = Uc(UC_ARCH_ARM64, UC_MODE_ARM)
        # The Cortex-A72 has no `sdot`, and would stop at one.
        emulator.ctl_set_cpu_model(arm.UC_CPU_ARM64_MAX if self.has_dot else arm.UC_CPU_ARM64_A72)
        emulator.hook_add(UC_HOOK_MEM_UNMAPPED, share)
        emulator.hook_add(UC_HOOK_BLOCK, count)
        emulator.mem_map(RETURN, 4096)
        stack = np.empty(1 << 19, np.uint8)
        argument = np.frombuffer(arguments, np.uint8)
        emulator.reg_write(arm.UC_ARM64_REG_CPACR_EL1, 3 << 20)  # Switches the vector unit on.
        emulator.reg_write(arm.UC_ARM64_REG_SP, address_of(stack) + (1 << 18))
        emulator.reg_write(arm.UC_ARM64_REG_X0, argument.ctypes.data)
        emulator.reg_write(arm.UC_ARM64_REG_LR, RETURN)
        emulator.emu_start(self.address, RETURN)


def emulate(patcher, compile_function=ArmFunction):
    """Make our kernels compile for ARM and run here. Use only ARM's targets meanwhile."""
    from anyprec_quant.kernels.codegen import jit, targets

    def load_kernel(build, target, _name):
        return compile_function(build(), "run", targets.TARGETS[target].features)

    patcher.setattr(jit, "load_kernel", load_kernel)


def instructions_a_weight(target, bits, columns=4096):
    """The difference that further rows make, which leaves out the work on the input."""
    import torch
    from compact_support import random_compact

    counts = []
    for rows in (8, 24):
        matrix, _ = random_compact(rows, columns, target, [rows] * bits + [0] * (8 - bits))
        ArmFunction.instructions = 0
        matrix.multiply(torch.ones(1, columns, dtype=torch.bfloat16))
        counts.append(ArmFunction.instructions)
    return (counts[1] - counts[0]) / 16 / columns


if __name__ == "__main__":
    import pytest

    emulate(pytest.MonkeyPatch())
    for name in ("neondot", "neon"):
        print(name, *(f"{instructions_a_weight(name, bits):.2f}" for bits in range(2, 9)))
