"""Runs tasks on joblib's workers, and again if a worker is lost. Their data goes through scratch files."""

from __future__ import annotations

import importlib
import logging
import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory, mkstemp
from typing import Any, TypeVar

import lz4.frame
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ihmmgp_ros.errors import IhmmgpError
from ihmmgp_ros.formats.outputs.destinations import OutputError

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")
_BUFFER_BYTES = 1 << 18
_LONE_ATTEMPTS = 2
_SCHEDULER_TIMEOUT = 10.0  # seconds

_logger = logging.getLogger(__name__)


class Spool:
    """A file of objects. It gets a new name, so a task that is run again never reads its earlier output."""

    def __init__(self, folder: Path) -> None:
        with _explained(folder):
            handle, name = mkstemp(dir=folder)
        os.close(handle)
        self.file, self.count, self._waiting = Path(name), 0, bytearray()

    def append(self, item: Any) -> None:
        """Add an object. Small ones wait to be compressed together."""
        self._waiting += pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        self.count += 1
        if len(self._waiting) > _BUFFER_BYTES:
            self.flush()

    def flush(self) -> None:
        """Write the objects that wait."""
        if self._waiting:
            with _explained(self.file.parent), self.file.open("ab") as stream:
                stream.write(lz4.frame.compress(self._waiting))
            self._waiting = bytearray()

    def __getstate__(self) -> dict[str, Any]:
        self.flush()  # so that only its name goes to another process
        return vars(self)

    def __iter__(self) -> Iterator[Any]:
        self.flush()
        with lz4.frame.open(self.file) as stream:
            for _ in range(self.count):
                yield pickle.load(stream)

    @staticmethod
    def holding(folder: Path, item: Any) -> Spool:
        """Return one with a single object, on disk."""
        (spool := Spool(folder)).append(item)
        spool.flush()
        return spool

    def first(self) -> Any:
        """Return its only object."""
        (item,) = self
        return item


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(f"cannot write scratch files in {folder}: {error.strerror}") from error


class Workers:
    """Jobs and results go through files, so that they outlast any worker and wait in no process.

    Args:
        count: How many processes; -1 for one on each core, or for those of joblib's present backend.
        scratch: A folder that all of them can reach.
    """

    def __init__(self, count: int, scratch: Path) -> None:
        self.scratch = scratch
        self._count = count

    def map(
        self,
        task: Callable[[_Job, Path], _Result],
        jobs: Iterable[_Job],
        *,
        unit: str,
        if_fatal: Callable[[_Job], _Result] | None = None,
    ) -> Iterator[_Result]:
        """Run all jobs, and yield their results in the same order, one at a time.

        Args:
            task: Takes a job and the scratch folder.
            jobs: They start in this order.
            unit: What a job is, for the progress bar.
            if_fatal: Gives the result of a job that kills every worker that takes it. None raises.
        """
        spooled = [Spool.holding(self.scratch, job) for job in jobs]
        results: dict[int, Spool] = {}
        with tqdm(total=len(spooled), unit=f" {unit}", leave=False, disable=None) as progress:
            for number, result in self._finished(task, dict(enumerate(spooled))):
                results[number] = result
                progress.update()
        for number, job in enumerate(spooled):
            if number in results:
                yield results[number].first()
            elif if_fatal:
                yield if_fatal(job.first())
            else:
                raise IhmmgpError(f"one {unit} kills every worker that takes it; is there too little memory?")

    def _finished(
        self, task: Callable[[Any, Path], Any], left: dict[int, Spool]
    ) -> Iterator[tuple[int, Spool]]:
        """After each loss the oldest job left runs alone, so that one which kills takes no other with it."""
        while left:
            for number, result in self._until_lost(task, list(left.items())):
                del left[number]
                yield number, result
            if left:
                suspect = min(left), left.pop(min(left))
                attempts = (list(self._until_lost(task, [suspect])) for _ in range(_LONE_ATTEMPTS))
                yield from next(filter(None, attempts), [])

    def _until_lost(
        self, task: Callable[[Any, Path], Any], jobs: Sequence[tuple[int, Spool]]
    ) -> Iterator[tuple[int, Spool]]:
        from joblib import Parallel, delayed  # slow to import, and one recording seldom needs it

        parallel = Parallel(self._count, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        try:
            yield from parallel(delayed(_run)(task, *job) for job in jobs)
        except Exception as error:
            # Dask may be absent, so its error goes by its name.
            if (
                not isinstance(error, BrokenExecutor | CancelledError)
                and type(error).__name__ != "KilledWorker"
            ):
                raise
            _logger.warning("a worker was lost; what it had not finished is done again")


@contextmanager
def open_workers(count: int, scheduler: str | None, folder: Path) -> Iterator[Workers]:
    """Yield so many local workers, or those of a Dask scheduler. Their scratch files go in `folder`."""
    with (
        threadpool_limits(1),
        TemporaryDirectory(dir=folder) as scratch,
        _cluster(scheduler) if scheduler else nullcontext(),
    ):
        yield Workers(count, Path(scratch))


@contextmanager
def _cluster(address: str) -> Iterator[None]:
    """Send joblib's work to a Dask scheduler."""
    from joblib import parallel_config

    try:
        distributed = importlib.import_module("distributed")
    except ModuleNotFoundError as error:
        raise IhmmgpError('--scheduler needs Dask; pip install "dask[distributed]"') from error
    try:
        client = distributed.Client(address, timeout=_SCHEDULER_TIMEOUT)
    except (OSError, ValueError) as error:
        raise IhmmgpError(f"no Dask scheduler answers at {address}; start one, or use --jobs") from error
    with client:
        if not client.nthreads():
            raise IhmmgpError(f"the scheduler has no workers; start some with `dask worker {address}`")
        with parallel_config(backend="dask"):
            yield


def _run(task: Callable[[Any, Path], Any], number: int, job: Spool) -> tuple[int, Spool]:
    scratch = job.file.parent
    if not scratch.is_dir():
        raise IhmmgpError(f"a worker cannot reach {scratch}; put --out on a disk that all workers share")
    with threadpool_limits(1):
        return number, Spool.holding(scratch, task(job.first(), scratch))
