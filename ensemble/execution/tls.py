"""Mutual TLS for the clusters that a run starts.

Anyone who can connect to a Dask scheduler or worker can run code as the user, even over loopback.
So only holders of the cluster's certificate may connect.
"""

import os
import shutil
import socket
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ensemble.errors import InputError, RunError, import_extra

if TYPE_CHECKING:
    from distributed import Security

_ROLES = ("scheduler", "worker", "client")


def configured_security(**settings: Any) -> "Security":
    """Return the TLS settings in the user's Dask configuration, after checking that they load."""
    from distributed import Security

    security = Security(**settings)
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(
            f"Dask's TLS certificates cannot be read: {error}",
            "Check distributed.comm.tls in Dask's configuration.",
        ) from error
    return security


def cluster_security(stack: ExitStack, folders: Sequence[Path]) -> tuple["Security", list[Path]]:
    """Return the TLS settings for a new cluster, and the paths of its key files.

    The user's own certificates are used if they cover the scheduler, workers and client, and there
    are then no key files. Otherwise a temporary key is written to each of `folders` that can keep
    it private, until `stack` closes. A worker must be able to read one of the copies.
    """
    from distributed import Security

    user_tls: Any = Security()
    if user_tls.tls_ca_file and all(
        user_tls.get_tls_config_for_role(role)["cert"] for role in _ROLES
    ):
        return configured_security(require_encryption=True), []
    import_extra("cryptography", "cluster")
    new_tls = Security.temporary()
    files = []
    for folder in folders:
        with suppress(OSError):
            files.append(
                _write_key(stack, folder, new_tls.tls_worker_key + new_tls.tls_worker_cert)
            )
    if not files:
        raise RunError(
            f"the cluster's key cannot be kept private in {' or '.join(map(str, folders))}\n"
            "Make one of them writable, or give Dask your own TLS certificates."
        )
    return security_from_file(files[0]), files


def security_from_file(file: Path) -> "Security":
    """Return TLS settings that read the key from `file`.

    Given a key in memory, Dask would copy it to temporary files of its own.
    """
    from distributed import Security

    paths = {f"tls_{role}_{part}": str(file) for role in _ROLES for part in ("cert", "key")}
    return Security(require_encryption=True, tls_ca_file=str(file), **paths)


def _write_key(stack: ExitStack, folder: Path, secret: str) -> Path:
    """Write `secret` to a file that only the user can read, and delete those of dead runs."""
    import psutil

    prefix = f"ensemble-key-{socket.gethostname()}-"
    folder.mkdir(parents=True, exist_ok=True)
    for leftover in folder.glob(f"{prefix}*"):  # left by a run that was killed outright
        process = leftover.name.removeprefix(prefix).partition("-")[0]
        if process.isdecimal() and not psutil.pid_exists(int(process)):
            shutil.rmtree(leftover, ignore_errors=True)
    private = tempfile.TemporaryDirectory(
        prefix=f"{prefix}{os.getpid()}-", dir=folder, ignore_cleanup_errors=True
    )
    file = Path(stack.enter_context(private), "key.pem").absolute()
    file.touch(0o600, exist_ok=False)
    if os.name == "posix" and file.stat().st_mode & 0o077:
        raise PermissionError(f"{folder} ignores permissions")
    file.write_text(secret)
    return file
