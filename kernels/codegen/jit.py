"""Turn a kernel's IR into calls that are ready to run, alone or many in one `program`.

The machine code is compiled for one target, and kept on disk for the next process.
"""

import ctypes
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, NamedTuple

import llvmlite
import numpy as np
from llvmlite import binding, ir

from .ir import I64, POINTER, Builder, Integer, Kernel, Pointer, define, load, pack, size_of
from .targets import features_of

_DIGEST_BYTES = hashlib.sha256().digest_size


class Threads(NamedTuple):
    """The threads that share a kernel's work."""

    launcher: int
    """The address of a function like OpenMP's `GOMP_parallel`. One thread does not call it."""
    number: int


ONE_THREAD = Threads(launcher=0, number=1)


class KernelCall(NamedTuple):
    """A kernel with its packed arguments, ready to run any number of times."""

    kernel: Kernel
    arguments: bytes
    memory: object = None
    """The objects that the arguments point to, held here to keep them alive."""

    def run(self) -> None:
        self.kernel(self.arguments)


def generated(build: Callable[..., ir.Module]) -> Callable[..., Kernel]:
    """Turn a function that builds IR into one that returns its compiled `run`.

    The first argument is the target's name. The others' `repr` must tell their values apart.
    """

    @cache
    @wraps(build)
    def kernel(target: str, *settings: object) -> Kernel:
        name = repr((build.__module__, build.__name__, settings))
        return load_kernel(partial(build, target, *settings), target, name)

    return kernel


def in_phases(kind: type, phases: Sequence[Callable[[Builder, ir.Value], None]]) -> ir.Module:
    """Build a kernel whose threads all finish each phase before any starts the next.

    Its arguments, of the type `kind`, have a `launcher` and `threads`. A phase emits one thread's
    work, given the address of the copy of them that the threads share, with a counter to `claim`.
    """
    module = ir.Module()
    entry, pointer = define(module, "run")
    args: Any = load(entry, pointer, kind)
    for number, phase in enumerate(phases):
        worker, shared = define(module, f"phase{number}")
        phase(worker, shared)
        worker.ret_void()
        entry.run_threads(worker.function, pointer, size_of(kind), args.launcher, args.threads)
    entry.ret_void()
    return module


def load_kernel(build: Callable[[], ir.Module], target: str, name: str) -> Kernel:
    """Load the kernel `name` from the disk cache, or else build, compile and cache it."""
    features = features_of(target)
    path = _cache_path(f"{target} {name}")
    if path is None:
        return compile_function(build(), "run", features)
    if machine_code := _read(path):
        return _link("", "run", features, machine_code=machine_code)
    return _link(str(build()), "run", features, on_compiled=partial(_write, path))


def compile_function(module: ir.Module | str, name: str, features: Iterable[str]) -> Kernel:
    """Compile for this architecture's baseline plus `features`."""
    return _link(str(module), name, features)


def _link(
    assembly: str,
    name: str,
    features: Iterable[str],
    machine_code: bytes | None = None,
    on_compiled: Callable[[bytes], None] = lambda _: None,
) -> Kernel:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        features=",".join(f"+{feature}" for feature in features), opt=2, jit=True
    )
    parsed = binding.parse_assembly(assembly, binding.create_context())
    parsed.triple = machine.triple
    parsed.verify()
    engine = binding.create_mcjit_compiler(parsed, machine)
    engine.set_object_cache(lambda _, code: on_compiled(code), lambda _: machine_code)
    engine.finalize_object()
    address = engine.get_function_address(name)
    function: Any = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(address)
    # The engine owns the machine code. The address is for other kernels to call.
    vars(function).update(engine=engine, address=address)
    return function


def _cache_path(name: str) -> Path | None:
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = (
            Path(os.environ.get("ANYPREC_CACHE_DIR") or home / "anyprec") / _generator_version()
        )
    except (OSError, RuntimeError):  # No source to read, or no home.
        return None
    return folder / hashlib.sha256(name.encode()).hexdigest()[:32]


@cache
def _generator_version() -> str:
    """Hash everything that decides the machine code, other than a kernel's name and target."""
    root = Path(__file__).parents[1]
    digest = hashlib.sha256(f"{llvmlite.__version__} {binding.get_process_triple()}".encode())
    for path in [Path(__file__), *sorted(root.glob("*/*.py"))]:
        digest.update(path.read_bytes())
    return f"kernels-{digest.hexdigest()[:16]}"


def _read(path: Path) -> bytes | None:
    """Read cached code. Return None if it is missing, damaged or another user's, as it is run."""
    with suppress(OSError), path.open("rb") as file:
        if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid != os.getuid():
            return None
        digest = file.read(_DIGEST_BYTES)
        machine_code = file.read()
        if hashlib.sha256(machine_code).digest() == digest:
            return machine_code
    return None


def _write(path: Path, machine_code: bytes) -> None:
    """Cache machine code. A failure is ignored, since it only costs time."""
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder) / path.name
            draft.touch(0o600)  # It is run, so nobody else may change it.
            draft.write_bytes(hashlib.sha256(machine_code).digest() + machine_code)
            draft.replace(path)


class _ProgramArguments(NamedTuple):
    calls: Pointer  # [call_count, 2]: the addresses of a kernel and of its arguments
    call_count: Integer
    launcher: Pointer
    threads: Integer


def program(target: str, calls: Sequence[KernelCall], threads: Threads = ONE_THREAD) -> KernelCall:
    """Combine kernel calls into one call.

    With one thread they go in order, and each may start threads of its own. With more they are
    shared out, and so must be independent, and each bound to one thread.
    """
    addresses = [
        (call.kernel.address, np.frombuffer(call.arguments, np.uint8).ctypes.data) for call in calls
    ]
    table = np.array(addresses, np.uint64)
    arguments = _ProgramArguments(
        calls=table.ctypes.data,
        call_count=len(table),
        launcher=threads.launcher,
        threads=threads.number,
    )
    return KernelCall(_program_kernel(target), pack(arguments), memory=(table, tuple(calls)))


@generated
def _program_kernel(target: str) -> ir.Module:
    def work(b: Builder, shared: ir.Value) -> None:
        args = load(b, shared, _ProgramArguments)

        def run(number: ir.Value) -> None:
            entry = b.at(args.calls, number, 16)
            b.call_kernel(b.read(entry, I64), b.read(b.at(entry, I64(8)), POINTER))

        b.claim(shared, size_of(_ProgramArguments), I64(1), args.call_count, run)

    return in_phases(_ProgramArguments, [work])
