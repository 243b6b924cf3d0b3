"""Where tasks run: this process, a local pool, a Dask cluster, or the caller's executor."""

import importlib.metadata
import os
import signal
import threading
import time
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
from multiprocessing import resource_tracker
from typing import Any

import loky

from anyprec_quant.errors import AnyprecError, first_line

_DISTRIBUTION = "anyprec-quant"
_CONNECT_SECONDS = 10
_DRAIN_SECONDS = 5


@contextmanager
def open_executor(
    workers: int | None, scheduler: str | None = None, executor: Executor | None = None
) -> Iterator[Executor]:
    """An executor for the block. One that the caller gave is left running."""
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
                f"Install {_DISTRIBUTION} on every worker."
            ) from error
        raise


def _choose(
    workers: int | None, scheduler: str | None, executor: Executor | None
) -> AbstractContextManager[Executor]:
    if executor is not None:
        return _Borrowed(executor)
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
        self._futures.append(self._executor.submit(function, *args, **kwargs))
        return self._futures[-1]

    def __exit__(self, *_: object) -> None:
        wait([future for future in reversed(self._futures) if not future.cancel()], _DRAIN_SECONDS)


@contextmanager
def _one_thread() -> Iterator[Executor]:
    with ThreadPoolExecutor(1) as thread, _Borrowed(thread) as borrowed:
        yield borrowed


@contextmanager
def _local_pool(workers: int) -> Iterator[Executor]:
    # loky spawns fresh interpreters, as multiprocessing does, but they do not import the caller's
    # __main__: a script needs no guard, and its imports of torch stay out of the workers.
    pool = loky.ProcessPoolExecutor(
        workers,
        initializer=_start_worker,
        initargs=(os.getpid(),),
        env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
    )
    try:
        with _interrupts_held():
            pool.submit(int)  # The first task starts all the workers.
        yield pool
    finally:
        # Workers hold nothing that needs saving, and Numba takes a second to unload. Cancel
        # nothing first: loky's own thread fails on a cancelled future when it kills the workers.
        pool.shutdown(kill_workers=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Children inherit the mask, so Ctrl-C cannot reach a worker even while it starts."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Starting this helper process lifts the mask, so have that over with.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _start_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    # While the first worker loads or compiles the kernels, the others have nothing else to do.
    with suppress(Exception):  # A task will meet it again, and can report it.
        importlib.import_module("anyprec_quant.arrays.matrix")


def _exit_with(parent: int) -> None:
    """A parent that is killed outright cannot stop its workers, so they watch for it."""
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(1)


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
        ask, wanted = importlib.metadata.version, importlib.metadata.version(_DISTRIBUTION)
        answers = client.run(ask, _DISTRIBUTION, on_error="return")
        versions = {f"worker {worker}": found for worker, found in answers.items()}
        try:
            versions["scheduler"] = client.run_on_scheduler(ask, _DISTRIBUTION)
        except ImportError:
            versions["scheduler"] = None
        for member, found in versions.items():
            if found != wanted:
                raise AnyprecError(
                    f"The Dask {member} lacks {_DISTRIBUTION} {wanted}. "
                    "Install that version on the scheduler and on every worker."
                )
        with _Borrowed(client.get_executor(pure=False)) as borrowed:
            yield borrowed
