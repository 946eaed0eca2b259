"""Starting or joining a Dask cluster. Dask is imported late, after local workers are launched."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ensemble.errors import InputError, RunError, import_extra, shorten
from ensemble.execution.local_workers import LocalWorkers
from ensemble.execution.pools import Pool
from ensemble.execution.tls import cluster_security, configured_security
from ensemble.execution.worker import DASK_SETTINGS, NO_DASHBOARD

if TYPE_CHECKING:
    from distributed import Client, Security, SpecCluster

CONNECT_SECONDS = 5
_LOGGERS = ("distributed", "tornado")
_ADDRESS_MEND = 'Give the address that "dask scheduler" prints, such as tcp://10.0.0.5:8786.'


def open_cluster(
    stack: ExitStack, folder: Path, workers: int | None, scheduler: str | None, cluster: Path | None
) -> Pool:
    """Start or join a Dask cluster, and return a pool on it.

    Exactly one of `workers`, `scheduler` and `cluster` is given.

    Args:
        stack: Closing it ends every process and job that was started.
        folder: The run's journal folder, where Slurm's nodes may find the TLS key.
        workers: The number of worker processes to start on this machine.
        scheduler: The address of a scheduler that is already running.
        cluster: A cluster file that describes the Slurm jobs to submit.
    """
    if find_spec("distributed") is None:
        import_extra("distributed", "cluster")
    if workers is not None:
        local = LocalWorkers(workers)
        stack.callback(local.close)
        local.launch()

    from ensemble.execution.cluster_file import read_cluster_file
    from ensemble.execution.dask_pool import DaskPool
    from ensemble.execution.slurm import SlurmJobs, key_folders

    _silence_dask(stack)
    if scheduler is not None:
        return stack.enter_context(closing(DaskPool(_join(stack, scheduler), None)))
    jobs: LocalWorkers | SlurmJobs
    if cluster is None:
        security, local.keys = cluster_security(stack, [Path(tempfile.gettempdir())])
        client = _start_scheduler(stack, security, host="127.0.0.1")
        jobs = local
    else:
        settings = read_cluster_file(cluster)
        security, keys = cluster_security(stack, key_folders(folder))
        client = _start_scheduler(stack, security, interface=settings.interface)
        jobs = SlurmJobs(settings, keys)
    return stack.enter_context(closing(DaskPool(client, stack.enter_context(closing(jobs)))))


def _silence_dask(stack: ExitStack) -> None:
    """Turn off Dask's logs, which have tracebacks for routine events such as a lost worker."""
    for logger in map(logging.getLogger, [*_LOGGERS, "distributed.client"]):
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)


def _start_scheduler(stack: ExitStack, security: "Security", **where: str) -> "Client":
    import dask
    from distributed import Scheduler, SpecCluster

    stack.enter_context(dask.config.set(DASK_SETTINGS))
    options = {**where, **NO_DASHBOARD, "port": 0, "security": security, "protocol": "tls"}
    try:
        cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
    except (RuntimeError, OSError) as error:
        raise RunError(f"the Dask scheduler did not start: {error}") from error
    stack.enter_context(_closing_promptly(cluster))
    # These callbacks wake four times a second to check timeouts that a run does not use.
    for name in ("idle-timeout", "no-workers-timeout"):
        if watch := cluster.scheduler.periodic_callbacks.get(name):
            cluster.scheduler.loop.add_callback(watch.stop)
    return _connect(stack, cluster.scheduler_address, security=security)


@contextmanager
def _closing_promptly(cluster: "SpecCluster") -> Iterator[None]:
    try:
        yield
    finally:
        with suppress(TimeoutError):  # Its last message to a hung node may never be taken.
            cluster.close(timeout=CONNECT_SECONDS)


def _join(stack: ExitStack, address: str) -> "Client":
    from distributed.comm.addressing import get_address_host_port

    security = configured_security()
    if "://" not in address:
        address = f"{'tls' if security.require_encryption else 'tcp'}://{address}"
    try:
        is_valid = address.startswith(("tcp://", "tls://"))
        is_valid = is_valid and 0 < get_address_host_port(address, strict=True)[1] < 2**16
    except ValueError:
        is_valid = False
    if not is_valid:
        raise InputError(f'"{shorten(address)}" is not a scheduler\'s address', _ADDRESS_MEND)
    try:
        return _connect(stack, address, security=security, timeout=CONNECT_SECONDS)
    except (OSError, RuntimeError, TypeError) as error:  # the last two are how Dask refuses TLS
        raise RunError(
            f"cannot connect to the Dask scheduler at {address}: {error.__cause__ or error}\n"
            "Check that it is running, that this machine can reach it, and Dask's TLS settings."
        ) from error


def _connect(stack: ExitStack, address: str, **options: Any) -> "Client":
    from ensemble.execution.dask_client import SelfClosingClient

    return stack.enter_context(closing(SelfClosingClient(address, set_as_default=False, **options)))
