"""The processes in which campaigns run, on this machine and under a Dask worker alike.

A campaign spends much of its time in Python, so threads would wait for each other. Processes of our own,
unlike those of `multiprocessing`, do not import the caller's script again, have their thread limits before
any library loads, end with their parent, and take only one campaign with them when they die.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from contextlib import suppress

from geokalman.errors import GeokalmanError
from geokalman.report.batch import Row, failed_row
from geokalman.workflows.batch.campaign import Campaign

_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_SHARE_OF_THREADS = ("NUMBA_NUM_THREADS", "POLARS_MAX_THREADS")
_IDLE_SECONDS = 30.0
_TRIES = 2


class _Process:
    """Takes pickled campaigns on its standard input, and answers each on its standard output."""

    def __init__(self, threads: int) -> None:
        limits = dict.fromkeys(_ONE_THREAD, "1") | dict.fromkeys(_SHARE_OF_THREADS, str(threads))
        self.child = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | limits | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # Ctrl-C is for the parent; the flag says the same on Windows
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def ask(self, campaign: Campaign) -> Row | GeokalmanError | None:
        """None if the process died."""
        assert self.child.stdin and self.child.stdout
        try:
            pickle.dump(campaign, self.child.stdin)
            self.child.stdin.flush()
            answer: Row | GeokalmanError = pickle.load(self.child.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            return None
        return answer

    def end(self) -> int:
        self.child.kill()
        for pipe in filter(None, (self.child.stdin, self.child.stdout)):
            with suppress(OSError):
                pipe.close()
        return self.child.wait()


class Pool:
    """Gives each calling thread a process. They start when first needed, and end after a while without work."""

    def __init__(self, threads: int = 1) -> None:
        self._threads, self._closed, self._guard = threads, False, threading.Lock()
        self._idle: dict[_Process, threading.Timer] = {}
        self._busy: set[_Process] = set()

    def process(self, campaign: Campaign) -> Row:
        for _ in range(_TRIES):
            process = self._take()
            answer = process.ask(campaign)
            if answer is None:
                self._busy.discard(process)
                status = process.end()
                continue
            self._put_back(process)
            if isinstance(answer, GeokalmanError):
                raise answer
            return answer
        how = f"signal {-status}" if status < 0 else f"exit status {status}"
        return failed_row(f"Its process died twice ({how}). If memory ran out, use fewer workers.")

    def close(self) -> None:
        with self._guard:
            self._closed = True
            for process in list(self._busy):
                process.child.kill()  # the thread that waits for it clears up
            idle = list(self._idle)
        for process in idle:
            self._retire(process)

    def _take(self) -> _Process:
        with self._guard:
            if self._closed:
                raise GeokalmanError("The backlog was stopped.")
            if self._idle:
                process, timer = self._idle.popitem()
                timer.cancel()
            else:
                process = _Process(self._threads)
            self._busy.add(process)
        return process

    def _put_back(self, process: _Process) -> None:
        with self._guard:
            self._busy.discard(process)
            timer = self._idle[process] = threading.Timer(
                0 if self._closed else _IDLE_SECONDS, self._retire, [process]
            )
            timer.daemon = True
            timer.start()

    def _retire(self, process: _Process) -> None:
        with self._guard:
            timer = self._idle.pop(process, None)
        if timer is not None:
            timer.cancel()
            process.end()


_WORKERS_POOL = Pool()


def process_campaign(campaign: Campaign) -> Row:
    """The task that a Dask worker runs."""
    return _WORKERS_POOL.process(campaign)


def serve() -> None:
    """The life of a process. When its input closes the parent is gone, and it ends at once."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not get among the answers
    campaigns: queue.SimpleQueue[Campaign] = queue.SimpleQueue()
    source = os.fdopen(os.dup(0), "rb")
    # On Windows, a library that looks at standard input as it loads would wait for the read below to end.
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, 0)
    os.close(nothing)

    def listen() -> None:
        try:
            while True:
                campaigns.put(pickle.load(source))
        finally:
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        answer: Row | GeokalmanError
        campaign = campaigns.get()
        try:
            answer = campaign.process()
        except GeokalmanError as error:
            answer = error
        except OSError as error:
            answer = GeokalmanError(f"Cannot write {campaign.folder}: {error.strerror or error}.")
        with suppress(BrokenPipeError):
            pickle.dump(answer, answers)
            answers.flush()
