"""Handing campaigns to local cores or to a Dask cluster."""

import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from geokalman.errors import GeokalmanError, GeokalmanWarning, InputError
from geokalman.report.batch import Row, failed_row
from geokalman.workflows.batch.campaign import Campaign
from geokalman.workflows.batch.process import Pool, process_campaign

_CONNECT_SECONDS = 10
_PATIENCE_SECONDS = 5.0  # without a result, before a look at the cluster
_LOST = "The connection to the Dask scheduler was lost. What is done is kept: start the same command again."


@dataclass(frozen=True)
class Workers:
    submit: Callable[[Campaign, str | None], "Future[Row]"]  # to one machine, or to any
    machines: Sequence[str]
    slots: Callable[[], int]  # how many campaigns can run at once
    has_workers: Callable[[str], bool] = lambda machine: True


@contextmanager
def local_workers(cores: int, campaigns: int) -> Iterator[Workers]:
    """One process to a core. Cores for which there is no campaign become threads."""
    count = min(cores, campaigns)
    pool, threads = Pool(cores // count), ThreadPoolExecutor(count)
    try:
        yield Workers(lambda campaign, _: threads.submit(pool.process, campaign), ["here"], lambda: count)
    finally:
        pool.close()
        threads.shutdown(cancel_futures=True)


@contextmanager
def dask_workers(scheduler: Any) -> Iterator[Workers]:
    """`scheduler` is an address, or a `Client`, which stays open."""
    try:
        from distributed import Client
        from distributed.comm import get_address_host
    except ImportError:
        raise GeokalmanError(
            "A scheduler needs Dask. Install it with: pip install 'geokalman[dask]'"
        ) from None

    with ExitStack() as stack:
        client = scheduler
        if not isinstance(client, Client):
            try:
                client = stack.enter_context(
                    Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
                )
            except (OSError, ValueError) as error:
                raise InputError(
                    f"Cannot reach a Dask scheduler at {scheduler} ({error}). Start one with `dask scheduler`."
                ) from None

        def threads() -> dict[str, int]:
            try:
                return dict(client.nthreads())
            except (OSError, RuntimeError, AttributeError, CancelledError):
                raise GeokalmanError(_LOST) from None

        if not threads():
            warnings.warn("The scheduler has no worker. Waiting for one.", GeokalmanWarning, stacklevel=2)
            client.wait_for_workers(1)
        executors: dict[str | None, Any] = {}

        def machines() -> list[str]:
            return sorted(set(map(get_address_host, threads())))

        def submit(campaign: Campaign, machine: str | None) -> "Future[Row]":
            if client.status != "running":
                raise GeokalmanError(_LOST)
            if machine not in executors:
                # To the host, since a worker that restarts has a new address. Dask's allow_other_workers is no
                # help: it does not hold for a worker that joins an empty cluster.
                executors[machine] = client.get_executor(pure=False, workers=machine and [machine])
                stack.callback(_cancel_rest, executors[machine], client)
            future: Future[Row] = executors[machine].submit(process_campaign, campaign)
            return future

        yield Workers(submit, machines(), lambda: sum(threads().values()), lambda name: name in machines())


def _cancel_rest(executor: Any, client: Any) -> None:
    if client.status == "running":
        executor.shutdown(wait=False)


def work_off(campaigns: Sequence[Campaign], workers: Workers) -> Iterator[tuple[Campaign, Row]]:
    """Yield each campaign as it ends.

    Each machine first does one campaign alone, of the usual size, and so compiles the kernels once for all its
    workers. The others go largest first, which leaves no core waiting at the end.
    """
    waiting = deque(sorted(campaigns, key=_size, reverse=True))
    running: dict[Future[Row], tuple[Campaign, str | None]] = {}

    def start_alone(machine: str) -> None:
        campaign = waiting[len(waiting) // 2]
        del waiting[len(waiting) // 2]
        running[workers.submit(campaign, machine)] = campaign, machine

    def release_from_lost_machines() -> None:
        for future, (campaign, machine) in list(running.items()):
            if machine and not workers.has_workers(machine) and future.cancel():
                del running[future]
                running[workers.submit(campaign, None)] = campaign, None

    cold = list(workers.machines)
    while waiting or running:
        while cold and waiting:
            start_alone(cold.pop())
        if waiting and not any(machine for _, machine in running.values()):
            for _ in range(min(2 * max(workers.slots(), 1) - len(running), len(waiting))):
                running[workers.submit(waiting[0], None)] = waiting[0], None
                waiting.popleft()
        ended = wait(running, timeout=_PATIENCE_SECONDS, return_when=FIRST_COMPLETED).done
        if not ended:
            workers.slots()  # raises if the scheduler is gone
            release_from_lost_machines()
        for future in ended:
            (campaign, machine), row = running.pop(future), _row_of(future)
            if machine and row["status"] == "failed":  # it may have compiled nothing
                cold.append(machine)
            yield campaign, row


def _size(campaign: Campaign) -> int:
    try:
        return campaign.file.stat().st_size
    except OSError:
        return 0


def _row_of(future: "Future[Row]") -> Row:
    try:
        return future.result()
    except CancelledError:
        raise GeokalmanError(_LOST) from None
    except GeokalmanError:
        raise
    except Exception as error:
        if type(error).__name__ == "KilledWorker":
            return failed_row("Every Dask worker that took it up died.")
        raise GeokalmanError(
            f"A worker failed ({type(error).__name__}: {error}). Has it the same version of geokalman?"
        ) from error
