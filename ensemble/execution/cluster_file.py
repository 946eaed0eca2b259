"""The cluster file, which says what Slurm jobs to ask for."""

import re
from pathlib import Path

import psutil

from ensemble.errors import shorten, suggest
from ensemble.inputs.place import Place
from ensemble.inputs.yaml.reading import read_yaml
from ensemble.inputs.yaml.schema import Strict, Text, Whole, validate

MAX_JOBS = 2000
MAX_CORES = 1024

# No form admits a space, a quote or a line break, so each value stays one word of an #SBATCH line.
_NAMES = r"\w[\w.,:@+/-]{0,200}"
_MEMORY = r"([1-9]\d{0,8}) ?([MGT])(?:i?B)?"
_FORMS = {
    "memory": (_MEMORY, "8G or 500M"),
    "walltime": (r"(\d{1,3}-)?\d{1,4}:[0-5]\d:[0-5]\d", "02:30:00, or 1-00:00:00 for a day"),
    "partition": (_NAMES, "compute"),
    "account": (_NAMES, "epi-lab"),
    "qos": (_NAMES, "normal"),
    "reservation": (_NAMES, "outbreak"),
    "gres": (_NAMES, "gpu:1 or gpu:a100:1"),
    "constraint": (r"[\w.,:&|*()\[\]-]{1,200}", "avx512 or icelake|milan"),
}


class ClusterFile(Strict):
    jobs: Whole
    cores: Whole
    memory: Text
    walltime: Text
    interface: Text
    partition: Text | None = None
    account: Text | None = None
    qos: Text | None = None
    reservation: Text | None = None
    gres: Text | None = None
    constraint: Text | None = None
    logs: Text | None = None


def read_cluster_file(path: Path) -> ClusterFile:
    data, place = read_yaml(path)
    settings = validate(ClusterFile, data, place)
    for key, most in (("jobs", MAX_JOBS), ("cores", MAX_CORES)):
        if not 1 <= (count := getattr(settings, key)) <= most:
            raise (place / key).error(f"{key} must be from 1 to {most}, not {count}")
    for key, (form, example) in _FORMS.items():
        value = getattr(settings, key)
        if value is not None and not re.fullmatch(form, value, re.ASCII | re.IGNORECASE):
            raise (place / key).error(
                f"{shorten(value)!r} is not a form that {key} can take", f"Write it like {example}."
            )
    interfaces = [
        name
        for name, addresses in psutil.net_if_addrs().items()
        if any(address.family.name == "AF_INET" for address in addresses)
    ]
    if settings.interface not in interfaces:
        raise (place / "interface").error(
            f'this machine has no IPv4 network interface "{shorten(settings.interface)}"',
            suggest(settings.interface, interfaces),
        )
    logs = settings.logs and _log_folder(path.parent, settings.logs, place / "logs")
    memory = re.sub(_MEMORY, r"\1\2", settings.memory, flags=re.IGNORECASE).upper()
    return settings.model_copy(update={"logs": logs, "memory": memory})


def _log_folder(base: Path, text: str, place: Place) -> str:
    try:
        folder = (base / Path(text).expanduser()).absolute()
    except (RuntimeError, ValueError) as error:
        raise place.error(f"cannot find the folder for logs: {error}") from error
    if not str(folder).isprintable() or set(str(folder)) & set('"\\%'):
        raise place.error(
            "Slurm cannot write logs to a path with a line break, a quote, \\ or %",
            "Choose another folder.",
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise place.error(f"cannot make the folder {folder}: {error.strerror}") from error
    return str(folder)
