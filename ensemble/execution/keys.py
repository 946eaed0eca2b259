"""Who may use a cluster that the run starts: only holders of its certificate.

Whoever can talk to a Dask scheduler or worker can run code as the user, even over loopback.
"""

import os
import shutil
import socket
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from ensemble.errors import InputError, RunError, import_extra

_ROLES = ("scheduler", "worker", "client")


def configured_security(**settings: Any) -> Any:
    """From the user's own configuration of Dask."""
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


def secure(stack: ExitStack, folders: Sequence[Path]) -> tuple[Any, list[Path]]:
    """The user's own TLS if it covers a whole cluster, and else a throw-away key.

    That key is kept, until `stack` closes, in each of `folders` that can keep it private. Also
    returns those files, of which a worker must see one.
    """
    from distributed import Security

    own: Any = Security()
    if own.tls_ca_file and all(own.get_tls_config_for_role(role)["cert"] for role in _ROLES):
        return configured_security(require_encryption=True), []
    import_extra("cryptography", "cluster")
    made = Security.temporary()
    files = []
    for folder in folders:
        with suppress(OSError):
            files.append(_keep(stack, folder, made.tls_worker_key + made.tls_worker_cert))
    if not files:
        raise RunError(
            f"the cluster's key cannot be kept private in {' or '.join(map(str, folders))}\n"
            "Make one of them writable, or give Dask your own TLS certificates."
        )
    return security_of(files[0]), files


def security_of(file: Path) -> Any:
    """From a file, since Dask would copy a key that is in memory to files of its own."""
    from distributed import Security

    paths = {f"tls_{role}_{part}": str(file) for role in _ROLES for part in ("cert", "key")}
    return Security(require_encryption=True, tls_ca_file=str(file), **paths)


def _keep(stack: ExitStack, folder: Path, secret: str) -> Path:
    import psutil

    prefix = f"ensemble-key-{socket.gethostname()}-"
    folder.mkdir(parents=True, exist_ok=True)
    for left in folder.glob(f"{prefix}*"):  # by a run that was killed outright
        process = left.name.removeprefix(prefix).partition("-")[0]
        if process.isdecimal() and not psutil.pid_exists(int(process)):
            shutil.rmtree(left, ignore_errors=True)
    private = tempfile.TemporaryDirectory(
        prefix=f"{prefix}{os.getpid()}-", dir=folder, ignore_cleanup_errors=True
    )
    file = Path(stack.enter_context(private), "key.pem").absolute()
    file.touch(0o600, exist_ok=False)
    if os.name == "posix" and file.stat().st_mode & 0o077:
        raise PermissionError(f"{folder} ignores permissions")
    file.write_text(secret)
    return file
