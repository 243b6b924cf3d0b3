"""Where tasks run: this process, a local pool, a Dask cluster, or the caller's executor.

A local pool's workers import nothing from the current folder, and end with their parent.
"""

import gc
import importlib
import importlib.metadata
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import loky
from loky.backend import get_context
from loky.backend import resource_tracker as loky_resource_tracker

from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.startup import without_folders

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_ENVIRONMENT_LOCK = threading.Lock()
_DISTRIBUTION = "anyprec-quant"
_CONNECT_SECONDS = 10
_DRAIN_SECONDS = 5


@contextmanager
def open_executor(
    workers: int | None, scheduler: str | None = None, executor: Executor | None = None
) -> Iterator[Executor]:
    """Open an executor for the block. One that the caller gave is left running."""
    if sum(choice is not None for choice in (workers, scheduler, executor)) > 1:
        raise AnyprecError("Give only one of --workers, --scheduler and an executor.")
    try:
        with _choose(workers, scheduler, executor) as chosen:
            yield chosen
    except Exception as error:
        # Dask's KilledWorker is known by its name, since Dask need not be installed.
        if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
            raise AnyprecError(
                "A worker died, perhaps killed for lack of memory. Run the same command again, "
                "with fewer --workers if need be: it goes on from the last finished shard."
            ) from error
        if isinstance(error, CancelledError) and scheduler:
            raise AnyprecError(
                f"The Dask scheduler at {scheduler} was lost. Start the cluster and run the same "
                "command again: it goes on from the last finished shard."
            ) from error
        if isinstance(error, ImportError) and (scheduler or executor):
            raise AnyprecError(
                f"A worker cannot import what it needs ({first_line(error)}). "
                f"Install the same version of {_DISTRIBUTION} on every worker."
            ) from error
        raise


@contextmanager
def without_collections() -> Iterator[None]:
    """For a large import, a quarter of whose time goes on searches for garbage that find none."""
    was_enabled = gc.isenabled()
    modules = len(sys.modules)
    gc.disable()
    try:
        yield
    finally:
        if len(sys.modules) > modules and not gc.get_freeze_count():
            gc.freeze()  # This pair moves all to the oldest generation, unsearched.
            gc.unfreeze()
        if was_enabled:
            gc.enable()


def _choose(
    workers: int | None, scheduler: str | None, executor: Executor | None
) -> AbstractContextManager[Executor]:
    if executor is not None:
        return _Remote(executor)
    if scheduler is not None:
        return _cluster(scheduler)
    count = workers or loky.cpu_count()  # It honours CPU affinity and a container's quota.
    return _one_thread() if count == 1 else _local_pool(count)


class _Borrowed(Executor):
    """An executor whose workers cannot be killed. Leaving the block withdraws our tasks from it.

    Those that have started get a moment to end, except under Dask, which does not say which have.
    """

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._futures: list[Future[Any]] = []

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        # With the arguments in sight, Dask would search them for tasks of its own.
        self._futures.append(self._executor.submit(partial(function, *args, **kwargs)))
        return self._futures[-1]

    def __exit__(self, *_: object) -> None:
        wait([future for future in reversed(self._futures) if not future.cancel()], _DRAIN_SECONDS)


class _Remote(_Borrowed):
    """An executor whose workers were installed by someone else, and may have another version.

    A cluster may have no workers until it is given work, so one is asked before the first task.
    """

    _is_checked = False

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if not self._is_checked:
            answer = super().submit(importlib.metadata.version, _DISTRIBUTION)
            _require_our_version("A worker", answer.result())
            self._is_checked = True
        return super().submit(function, *args, **kwargs)


def _require_our_version(member: str, found: object) -> None:
    wanted = importlib.metadata.version(_DISTRIBUTION)
    if found != wanted:
        has = f": it has {found}" if isinstance(found, str) else ""
        raise AnyprecError(
            f"{member} lacks {_DISTRIBUTION} {wanted}{has}. "
            "Install the same version on every worker, and on the scheduler if there is one."
        )


@contextmanager
def _one_thread() -> Iterator[Executor]:
    with ThreadPoolExecutor(1) as thread, _Borrowed(thread) as borrowed:
        yield borrowed


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise AnyprecError("--scheduler needs Dask. Run `pip install distributed`.") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise AnyprecError(
            f"No Dask scheduler answers at {address} ({first_line(error)}). Check the address."
        ) from None
    with client:
        # The question is a standard function, which a machine without this package can answer.
        ask = importlib.metadata.version
        answers = client.run(ask, _DISTRIBUTION, on_error="return")
        versions = {f"worker {worker}": found for worker, found in answers.items()}
        try:
            versions["scheduler"] = client.run_on_scheduler(ask, _DISTRIBUTION)
        except ImportError:
            versions["scheduler"] = None
        for member, found in versions.items():
            _require_our_version(f"The Dask {member}", found)
        with _Remote(client.get_executor(pure=False)) as borrowed:
            yield borrowed


@contextmanager
def _local_pool(workers: int) -> Iterator[Executor]:
    """Open a pool for the block, with all its workers started."""
    # Python would put the current folder first on a child's path, before any code of ours runs.
    variables = {"PYTHONSAFEPATH": "1"}
    if listed := os.environ.get("PYTHONPATH"):
        variables["PYTHONPATH"] = os.pathsep.join(_safe_entries(listed.split(os.pathsep)))
    _start_resource_trackers(variables)
    lifeline, held = multiprocessing.Pipe(duplex=False)
    with lifeline, held:
        # loky spawns fresh interpreters, as multiprocessing does, but they do not import the
        # caller's __main__: a script needs no guard, and its imports of torch stay out of them.
        pool = loky.ProcessPoolExecutor(
            workers,
            context=get_context("loky"),
            initializer=_start_worker,
            initargs=(os.getpid(), lifeline, _safe_entries(sys.path)),
            env=variables | _ONE_THREAD,
        )
        try:
            with _interrupts_held():
                pool.submit(int)  # The first task starts all the workers.
            yield pool
        finally:
            # Workers hold nothing that needs saving, and Numba takes a second to unload. Cancel
            # nothing first: loky's own thread fails on a cancelled future when it kills them.
            pool.shutdown(kill_workers=True)


def _safe_entries(entries: list[str]) -> list[str]:
    """Return an import path without the current folder, the one we started in, or the script's."""
    folders = [getattr(multiprocessing.process, "ORIGINAL_DIR", None) or ""]
    if script := getattr(sys.modules.get("__main__"), "__file__", None):
        folders.append(str(Path(script).resolve().parent))
    # The current folder stays if it holds this package. Name it, as it may yet change.
    kept = without_folders(entries, *folders)
    return [str(Path.cwd()) if entry in ("", os.curdir) else entry for entry in kept]


def _start_resource_trackers(variables: dict[str, str]) -> None:
    """Start the pool's two helper processes. They can only inherit their variables from us."""
    with _ENVIRONMENT_LOCK:
        before = {name: os.environ[name] for name in variables if name in os.environ}
        os.environ.update(variables)
        try:
            loky_resource_tracker.ensure_running()
            if os.name == "posix":
                resource_tracker.ensure_running()
        finally:
            for name in variables:
                del os.environ[name]
            os.environ.update(before)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Children inherit the mask, so Ctrl-C cannot reach a worker even while it starts.

    To start a resource tracker would lift the mask, so those must be running already.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(parent: int, lifeline: Connection, import_path: list[str]) -> None:
    sys.path[:] = import_path  # loky has given it the parent's, whatever PYTHONSAFEPATH says.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent, lifeline), daemon=True).start()
    # While the first worker loads or compiles the kernels, the others have nothing else to do.
    with suppress(Exception), without_collections():  # A task will meet an error again.
        importlib.import_module("anyprec_quant.kmeans.quantize_matrix")
        gc.freeze()  # Nor need later collections go over all of Numba.


def _exit_with(parent: int, lifeline: Connection) -> None:
    """A parent that is killed outright cannot stop its workers, so they watch for it.

    Its end of the pipe closes, unless a fork of it lives on. Its id changes, except on Windows.
    """
    with suppress(OSError):  # How Windows reports a closed pipe.
        while os.getppid() == parent and not lifeline.poll(0.1):
            pass
    os._exit(1)
