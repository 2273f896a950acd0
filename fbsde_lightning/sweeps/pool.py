"""Finishes jobs in loky's worker processes, or on a user's executor."""

import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, as_completed, wait
from contextlib import suppress
from dataclasses import replace

import loky
import psutil
from tqdm import tqdm

from ..core.errors import whole
from ..core.machine import free_memory
from ..core.notes import note
from ..core.signals import ignore_interrupts
from .job import Done, Job
from .own_code import pickled, times_of_own_files

# Idle workers wait this long for another sweep, as a calibration makes many.
_IDLE_SECONDS = 60
_SECONDS_BETWEEN_LOOKS = 0.2
_CRASHED = "its process died, perhaps for lack of memory"

# For an executor's threads. Unpickling a class where it was defined would freeze the globals that it reads.
_HERE: dict[bytes, Job] = {}

Report = Callable[[int, Done], None]


def finish(jobs: Sequence[Job], workers: int | None, executor: Executor | None, progress: bool) -> list[Done]:
    """In the jobs' order. A job that is kept in its folder is not run again, and one that fails loses only itself."""
    done = {place: kept for place, job in enumerate(jobs) if (kept := job.kept()) is not None}
    if done and progress:
        print(f"Finished already: reusing {len(done)} of {len(jobs)} fits.", file=sys.stderr)
    # Two jobs with one folder are the same job.
    first_in = {job.root: place for place, job in reversed(list(enumerate(jobs)))}
    doers = [place if job.root is None else first_in[job.root] for place, job in enumerate(jobs)]
    waiting = sorted(set(doers) - done.keys())
    payloads = {place: pickled(replace(jobs[place], root=None) if executor else jobs[place]) for place in waiting}
    with tqdm(total=len(waiting), unit="fit", disable=not (progress and waiting), leave=False) as bar:

        def report(place: int, outcome: Done) -> None:
            jobs[place].keep(outcome)
            done[place] = outcome
            with bar.external_write_mode(sys.stderr):
                for text, kind in outcome.notes:
                    note(text, kind)
                if outcome.failure is not None:
                    note(f"{jobs[place].label} has failed: {outcome.failure.rstrip('.')}", "warning")
            bar.update()

        if executor is not None:
            _HERE.update({payloads[place]: replace(jobs[place], root=None) for place in waiting})
            _on_an_executor(payloads, executor, report)
        elif waiting:
            fitting = int(free_memory() // max(jobs[place].memory for place in waiting))
            _on_own_workers(payloads, workers or max(min(loky.cpu_count(), fitting), 1), report)
    return [done[place] for place in doers]


def checked_workers(workers: object) -> int | None:
    return None if workers is None else whole("workers", workers, most=4096)


def _on_an_executor(payloads: dict[int, bytes], executor: Executor, report: Report) -> None:
    futures = {executor.submit(_run, payload): place for place, payload in payloads.items()}
    try:
        for future in as_completed(futures):
            report(futures[future], _outcome(future))
    finally:
        for future, place in futures.items():
            future.cancel()
            _HERE.pop(payloads[place], None)


def _on_own_workers(payloads: dict[int, bytes], workers: int, report: Report) -> None:
    """A crash ends all of a pool's jobs. So only as many are handed out as can run, and those then run again alone."""
    waiting, running = list(payloads), dict[Future[Done], int]()
    suspects: list[int] = []
    pool = _pool(min(workers, len(payloads)))
    try:
        while waiting or suspects or running:
            alone = bool(suspects) or workers == 1
            queue, room = (suspects or waiting, 1) if alone else (waiting, workers)
            while queue and len(running) < room:
                pool = _pool(min(workers, len(payloads)))
                place = queue.pop(0)
                running[pool.submit(_run, payloads[place])] = place
            only = len(running) == 1
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                place = running.pop(future)
                if isinstance(future.exception(), BrokenExecutor) and not (alone and only):
                    suspects.append(place)
                else:
                    report(place, _outcome(future))
    except BaseException:
        # Each run has a recent checkpoint, which was written whole.
        pool.shutdown(kill_workers=True)
        raise


def _outcome(future: "Future[Done]") -> Done:
    if (error := future.exception()) is None:
        return future.result()
    if isinstance(error, KeyboardInterrupt):
        raise error
    return Done(failure=_CRASHED if isinstance(error, BrokenExecutor) else f"{type(error).__name__}: {error}")


def _pool(workers: int) -> loky.ProcessPoolExecutor:
    """loky keeps its workers while they are whole and these arguments stay the same."""
    surroundings = list(sys.path), os.getcwd(), dict(os.environ), times_of_own_files()
    return loky.get_reusable_executor(
        workers, timeout=_IDLE_SECONDS, env={"OMP_NUM_THREADS": "1"}, initializer=_start, initargs=(surroundings,)
    )


def _start(surroundings: object) -> None:
    # Ctrl-C reaches the whole group of processes, and the parent stops the others.
    ignore_interrupts()
    threading.Thread(target=_end_with, args=(psutil.Process().parent(),), daemon=True).start()


def _end_with(parent: psutil.Process) -> None:
    """A worker that outlived a killed command would write into the folders of the next one."""
    with suppress(psutil.Error):
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
    os._exit(1)


def _run(payload: bytes) -> Done:
    # Our own parent has written it.
    job: Job = _HERE.get(payload) or pickle.loads(payload)
    return job.run()
