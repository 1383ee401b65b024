"""Run independent jobs in this process, in worker processes, or on a Dask cluster."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from multiprocessing.connection import wait
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from ddsdr import __version__
from ddsdr.errors import InputError, require_count

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

MAX_WORKERS = 61 if os.name == "nt" else 1024
CONNECT_SECONDS, WORKER_WAIT_SECONDS = 10.0, 30.0
_JOBS_AHEAD_PER_WORKER = 4

# Warning filters and BLAS thread counts belong to a process, so a Dask worker's threads take turns.
_one_job_at_a_time = threading.RLock()


def run_jobs(
    function: Callable[[Job], Outcome], jobs: Iterable[Job], *, workers: int = 1, scheduler: str | None = None
) -> Iterator[Outcome]:
    """Yield `function(job)` for each job, in the jobs' order.

    Every job runs on one BLAS thread, so that not even rounding depends on where it ran. A job's warnings
    and its exception surface here, when its turn comes; a job that must not stop the others catches its own.

    Args:
        function: a module-level function. It, the jobs and the results must pickle.
        workers: processes to start; 1 runs the jobs in this one.
        scheduler: the address of a Dask scheduler, whose workers run the jobs instead.
    """
    workers = require_count("workers", workers)
    if workers > MAX_WORKERS:
        raise InputError(f"workers is {workers}, over the limit of {MAX_WORKERS}; use one for each core")
    if scheduler is not None:
        if workers > 1:
            raise InputError("give workers or a scheduler, not both: a cluster brings its own workers")
        if not scheduler.strip():
            raise InputError("the scheduler's address is empty; give one such as tcp://HOST:8786")
        return _on_cluster(function, jobs, scheduler)
    if workers == 1:
        return (_on_one_thread(function, job) for job in jobs)
    return _in_processes(function, jobs, workers)


def _on_one_thread(function: Callable[[Job], Outcome], job: Job) -> Outcome:
    with threadpool_limits(1):
        return function(job)


def _in_worker(function: Callable[[Job], Outcome], job: Job) -> tuple[Outcome | InputError, bool, list[Any]]:
    """The result or the refusal, whether it is a refusal, and the warnings raised on the way."""
    with _one_job_at_a_time, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            return _on_one_thread(function, job), False, [warning.message for warning in caught]
        except InputError as error:
            return error, True, [warning.message for warning in caught]


def _in_order(submit: Callable[[Any], Any], jobs: Iterable[Any], workers: int) -> Iterator[Any]:
    """Keep a few jobs ahead of the reader, so that memory does not grow with their number."""
    pending: deque[Any] = deque()
    for job in jobs:
        pending.append(submit(job))
        if len(pending) >= _JOBS_AHEAD_PER_WORKER * workers:
            yield _collect(pending.popleft())
    while pending:
        yield _collect(pending.popleft())


def _collect(future: Any) -> Any:
    outcome, refused, caught = future.result()
    for warning in caught:
        warnings.warn(warning, stacklevel=1)
    if refused:
        raise outcome
    return outcome


def _in_processes(function: Callable[[Job], Outcome], jobs: Iterable[Job], workers: int) -> Iterator[Outcome]:
    context = multiprocessing.get_context("spawn")  # a fork would copy the locks of BLAS's threads
    lifeline, held_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(workers, context, initializer=_start_worker, initargs=(lifeline,))
    try:
        yield from _in_order(lambda job: pool.submit(_in_worker, function, job), jobs, workers)
        pool.shutdown()
    except BrokenProcessPool as error:
        raise InputError(
            "a worker process died. If memory ran out, use fewer workers; in a script, start the run "
            "under `if __name__ == '__main__':`"
        ) from error
    finally:
        held_end.close()
        pool.shutdown()
        lifeline.close()


def _start_worker(lifeline: Any) -> None:
    """Leave Ctrl-C to the parent, and end as soon as the parent lets go or dies."""

    def watch() -> None:
        wait([lifeline])
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"):
        os.environ[name] = "1"  # for libraries that load after the job has begun
    threading.Thread(target=watch, daemon=True).start()


def _on_cluster(function: Callable[[Job], Outcome], jobs: Iterable[Job], address: str) -> Iterator[Outcome]:
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask; install it with: pip install 'dask[distributed]'") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {address} ({error}); give the address that "
            "`dask scheduler` prints, such as tcp://HOST:8786"
        ) from None
    with client:
        workers = _ready_workers(client, address)
        task = partial(_in_worker, function)
        try:
            # Wrapped, because Dask would search a job's tuples and lists for tasks of its own.
            yield from _in_order(lambda job: client.submit(partial(task, job), pure=False), jobs, workers)
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise InputError(
                f"the cluster at {address} lost a job ({error}); see its logs, and its workers' memory limit"
            ) from None


def _ready_workers(client: Any, address: str) -> int:
    """How many workers the cluster has, once it has one and all of them run this version of ddsdr."""

    def installed_version() -> str:  # nested, so that it travels by value to a worker without ddsdr
        try:
            import ddsdr
        except ImportError:
            return "none"
        return ddsdr.__version__

    try:
        client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
    except Exception as error:  # its type differs between versions of Dask and of Python
        raise InputError(f"the cluster at {address} has no workers; run: dask worker {address}") from error
    versions = client.run(installed_version)
    for worker, version in versions.items():
        if version != __version__:
            raise InputError(f"install ddsdr {__version__} on Dask worker {worker}, which has {version}")
    return max(1, len(versions))
