"""Worker processes on this machine, each with its share of the cores and GPUs."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from ensemble.execution.cores import allowed_cores, usable_cores

_DYING_SECONDS = 5


class LocalWorkers:
    """The `WorkerJobs` of `--workers`: subprocesses of this process.

    They are launched before the scheduler exists, so that their imports overlap with ours, and are
    sent its address later on standard input.
    """

    advice = "Look for errors above. Fewer --workers need less memory."

    def __init__(self, count: int) -> None:
        self.count = count
        self.keys: list[Path] = []
        self._gpus = visible_gpus()
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._names: dict[int, str] = {}
        self._awaiting_address: list[subprocess.Popen[bytes]] = []
        self._launched = 0

    def launch(self) -> None:
        for worker in range(self.count):
            if worker not in self._processes:
                self._processes[worker] = self._process(worker)
                self._awaiting_address.append(self._processes[worker])

    def start_missing(self, address: str) -> None:
        self.launch()
        while self._awaiting_address:
            pipe = self._awaiting_address.pop().stdin
            assert pipe is not None
            with suppress(BrokenPipeError):
                pipe.write(f"{json.dumps([address, *map(str, self.keys)])}\n".encode())

    def reap(self) -> list[str]:
        ended = [
            worker for worker, process in self._processes.items() if process.poll() is not None
        ]
        return [self._end(worker) for worker in ended]

    def started(self) -> dict[str, str]:
        return {self._names[w]: f"process {process.pid}" for w, process in self._processes.items()}

    def is_suspended(self, name: str) -> bool:
        import psutil  # only now, so that the workers are launched sooner

        with suppress(psutil.Error):
            pids = [p.pid for worker, p in self._processes.items() if self._names[worker] == name]
            return any(psutil.Process(pid).status() == psutil.STATUS_STOPPED for pid in pids)
        return False

    def end(self, name: str) -> None:
        self._end(next(worker for worker in self._processes if self._names[worker] == name))

    def close(self) -> None:
        for worker in list(self._processes):
            self._end(worker)

    def _end(self, worker: int) -> str:
        process = self._processes.pop(worker)
        process.kill()
        assert process.stdin is not None
        process.stdin.close()
        with suppress(subprocess.TimeoutExpired):  # A process that waits for a hung disk lives on.
            process.wait(_DYING_SECONDS)
        return f"worker process {process.pid} ended with status {process.returncode}"

    def _process(self, worker: int) -> subprocess.Popen[bytes]:
        self._launched += 1
        self._names[worker] = f"local-{self._launched}"
        threads = len(share(list(range(usable_cores())), worker, self.count))
        cores = share(allowed_cores(), worker, self.count)
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(p or "." for p in sys.path)}
        if self._gpus:
            environment["CUDA_VISIBLE_DEVICES"] = self._gpus[worker % len(self._gpus)]
            environment.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # it may be shared
        command = [sys.executable, "-P", "-m", "ensemble.execution.worker", "-"]
        command += [f"--name={self._names[worker]}", f"--nthreads={threads}"]
        return subprocess.Popen(
            [*command, "--cores", *map(str, cores)],
            stdin=subprocess.PIPE,
            bufsize=0,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the run, which then ends its workers
        )


def share(cores: list[int], worker: int, workers: int) -> list[int]:
    """Return one worker's even share of the cores. If cores are too few, neighbours share one."""
    start = worker * len(cores) // workers
    return cores[start : max(start + 1, (worker + 1) * len(cores) // workers)]


def visible_gpus() -> list[str]:
    """List the GPUs without JAX, which takes a second to import and then claims their memory."""
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return listed.replace(",", " ").split()
    query = ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"]
    try:
        return subprocess.check_output(query, text=True, timeout=20).split()
    except (OSError, subprocess.SubprocessError):
        return []
