"""The local pool: workers that import nothing from the current folder, and end with the parent."""

import gc
import importlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection

import loky
from loky.backend.context import LokyContext
from loky.backend.process import LokyProcess

from anyprec_quant.startup import without_folders

_STARTING = threading.RLock()


@contextmanager
def local_pool(workers: int) -> Iterator[Executor]:
    """A pool for the block, with all its workers started."""
    lifeline, held = multiprocessing.Pipe(duplex=False)
    with lifeline, held:
        # loky spawns fresh interpreters, as multiprocessing does, but they do not import the
        # caller's __main__: a script needs no guard, and its imports of torch stay out of them.
        with _safe_imports():  # Its queues start a resource tracker.
            pool = loky.ProcessPoolExecutor(
                workers,
                context=_Context(),
                initializer=_start_worker,
                initargs=(os.getpid(), lifeline),
                env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            )
        try:
            with _interrupts_held():
                pool.submit(int)  # The first task starts all the workers.
            yield pool
        finally:
            # Workers hold nothing that needs saving, and Numba takes a second to unload. Cancel
            # nothing first: loky's own thread fails on a cancelled future when it kills them.
            pool.shutdown(kill_workers=True)


@contextmanager
def without_collections() -> Iterator[None]:
    """For a large import, a quarter of whose time goes on searches for garbage that find none."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # This pair moves all to the oldest generation, unsearched.
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()


class _Worker(LokyProcess):
    """Also one that loky starts later, in place of a worker whose memory has grown."""

    def start(self) -> None:
        with _safe_imports():
            super().start()


class _Context(LokyContext):
    Process = _Worker


@contextmanager
def _safe_imports() -> Iterator[None]:
    """Children started in the block have neither the current folder nor the script's on their path.

    They start with `-m` or `-c`, which would put the current folder first, and a worker then takes
    over our own path. Resource trackers take no settings, so ours change for that moment.
    """
    # loky gives a worker the folder that this process started in for an empty entry.
    folders = [getattr(multiprocessing.process, "ORIGINAL_DIR", None) or ""]
    if script := getattr(sys.modules.get("__main__"), "__file__", None):
        folders.append(os.path.dirname(os.path.realpath(script)))  # noqa: PTH120
    with _STARTING:
        path = sys.path
        before = {name: os.environ.get(name) for name in ("PYTHONSAFEPATH", "PYTHONPATH")}
        try:
            sys.path = without_folders(path, *folders)
            os.environ["PYTHONSAFEPATH"] = "1"
            if listed := before["PYTHONPATH"]:
                entries = without_folders(listed.split(os.pathsep), *folders)
                os.environ["PYTHONPATH"] = os.pathsep.join(entries)
            yield
        finally:
            sys.path = path
            for name, value in before.items():
                if value is None:
                    os.environ.pop(name, None)
                else:
                    os.environ[name] = value


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Children inherit the mask, so Ctrl-C cannot reach a worker even while it starts."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Starting this helper process lifts the mask, so have that over with.
    with _safe_imports():
        resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(parent: int, lifeline: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent, lifeline), daemon=True).start()
    # While the first worker loads or compiles the kernels, the others have nothing else to do.
    with suppress(Exception), without_collections():  # A task will meet an error again.
        importlib.import_module("anyprec_quant.arrays.matrix")
        gc.freeze()  # Nor need later collections go over all of Numba.


def _exit_with(parent: int, lifeline: Connection) -> None:
    """A parent that is killed outright cannot stop its workers, so they watch for it.

    Its end of the pipe closes, unless a fork of it lives on. Its id changes, except on Windows.
    """
    with suppress(OSError):  # How Windows reports a closed pipe.
        while os.getppid() == parent and not lifeline.poll(0.1):
            pass
    os._exit(1)
