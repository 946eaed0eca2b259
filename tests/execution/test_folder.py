import errno
import itertools
import json
import os
import shutil
import subprocess
import sys

import pytest
from support import POSIX_ONLY

from ensemble.errors import InputError, RunError
from ensemble.execution.folder import OutputFolder, add_file, temporary_folder


def stage(folder, text, names=("summary.csv",)):
    (folder.staging / "result.zarr").mkdir()
    for name in ("result.zarr/.zattrs", *names):
        (folder.staging / name).write_text(text)


def run(path, study="a", text="1", names=("summary.csv",), overwrite=False):
    with OutputFolder(path, study, "work", overwrite) as folder:
        stage(folder, text, names)
        folder.publish()


def visible(path):
    files = (file.relative_to(path).as_posix() for file in path.rglob("*") if file.is_file())
    return {name: (path / name).read_text() for name in files if not name.startswith(".")}


def test_a_rerun_replaces_its_own_results_and_nothing_else(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    run(tmp_path, names=["summary.csv", "bands.png"])
    add_file(tmp_path, "report.html", lambda path: path.write_text("page"))
    assert visible(tmp_path)["report.html"] == "page"
    run(tmp_path, text="2")
    assert visible(tmp_path) == {
        "notes.txt": "mine",
        "summary.csv": "2",
        "result.zarr/.zattrs": "2",
    }


@pytest.mark.parametrize(
    ("study", "edited", "message"),
    [
        ("b", None, "another study"),
        ("a", "summary.csv", "summary.csv was changed"),
        ("a", "result.zarr/.zattrs", "result.zarr was changed"),
        ("a", "bands.csv", "bands.csv is not known"),
        ("a", ".ensemble/record.json", "result.zarr is not known"),
    ],
)
def test_nothing_is_replaced_unasked(tmp_path, study, edited, message):
    run(tmp_path)
    if edited:
        (tmp_path / edited).write_text("9")
    before = visible(tmp_path)
    with pytest.raises(InputError, match=message), OutputFolder(tmp_path, study, "work"):
        pytest.fail("work began")
    assert visible(tmp_path) == before
    run(tmp_path, study, "2", ["summary.csv", "bands.csv"], overwrite=True)
    assert set(visible(tmp_path).values()) == {"2"}


def test_a_file_that_appears_during_the_run_is_kept(tmp_path):
    with OutputFolder(tmp_path, "a", "work") as folder:
        stage(folder, "1")
        (tmp_path / "summary.csv").write_text("mine")
        with pytest.raises(InputError, match=r"summary\.csv"):
            folder.publish()
    assert visible(tmp_path) == {"summary.csv": "mine"}


def test_a_copied_folder_is_still_ours(tmp_path):
    run(tmp_path / "a")
    shutil.copytree(tmp_path / "a", tmp_path / "b", copy_function=shutil.copy)
    (tmp_path / "b/result.zarr/.DS_Store").write_text("")
    run(tmp_path / "b", text="2")
    assert set(visible(tmp_path / "b").values()) == {"2"}


def test_a_record_cannot_name_files_elsewhere(tmp_path):
    run(tmp_path / "out")
    (tmp_path / "thesis").write_text("mine")
    record = {"study_id": "a", "whole": True, "files": {"../thesis": []}}
    (tmp_path / "out/.ensemble/record.json").write_text(json.dumps(record))
    run(tmp_path / "out", overwrite=True)
    assert (tmp_path / "thesis").read_text() == "mine"


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(("study", "overwrite"), [("a", False), ("b", True)])
@POSIX_ONLY
def test_a_kill_at_any_rename_leaves_no_mix_and_no_obstacle(tmp_path, study, overwrite):
    for renames in itertools.count():
        path = tmp_path / str(renames)
        run(path, names=["summary.csv", "bands.png"])
        old = visible(path)
        new = dict.fromkeys(["result.zarr/.zattrs", "summary.csv"], "2")
        if not (child := os.fork()):

            def die(event, arguments, left=iter(range(renames))):  # noqa: B008
                if event == "os.rename" and next(left, None) is None:
                    os._exit(9)

            try:
                sys.addaudithook(die)
                run(path, study, "2", overwrite=overwrite)
            finally:
                os._exit(0)
        killed = os.waitpid(child, 0)[1]
        assert visible(path) in (old, new) or not (path / "result.zarr").exists()
        run(path, study, "2", overwrite=overwrite)
        assert visible(path) == new
        if not killed:
            break
    assert renames > 5


def test_the_lock_refuses_a_second_run_and_dies_with_its_process(tmp_path):
    hold = (
        "import sys, pathlib; from ensemble.execution.folder import OutputFolder\n"
        "with OutputFolder(pathlib.Path(sys.argv[1]), 'a', 'w'): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, tmp_path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="another run"):
            run(tmp_path)
        assert (tmp_path / ".ensemble/staging").is_dir()
        holder.kill()
    run(tmp_path)


def test_failure_keeps_the_journal_and_success_deletes_it(tmp_path):
    with pytest.raises(KeyboardInterrupt), OutputFolder(tmp_path, "a", "work") as folder:
        folder.journal.open()
        folder.journal.save(folder.journal.pack("x", range(1), b"data", {}))
        stage(folder, "1")
        raise KeyboardInterrupt
    assert not folder.staging.exists() and not visible(tmp_path)
    with OutputFolder(tmp_path, "a", "work") as folder:
        assert folder.journal.load("x", range(1)) == b"data"
        stage(folder, "1")
        folder.publish()
    assert not list(tmp_path.rglob("*.chunk"))


def test_a_folder_made_for_nothing_is_removed(tmp_path):
    with pytest.raises(KeyError), OutputFolder(tmp_path / "a/b", "a", "work"):
        raise KeyError
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT])
def test_a_full_disk_is_explained_even_when_wrapped(tmp_path, number):
    with pytest.raises(RunError, match="same command"), OutputFolder(tmp_path, "a", "work"):
        raise ValueError("cannot save") from OSError(number, os.strerror(number))


@pytest.mark.parametrize("name", ["file", "file/below", "x" * 300])
def test_an_unwritable_path_is_bad_input(tmp_path, name):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError, match="cannot write"):
        run(tmp_path / name)


def test_add_file_is_atomic_and_spares_edits(tmp_path):
    def fail(path):
        path.write_text("half")
        raise KeyError

    with pytest.raises(InputError, match="no finished results"):
        add_file(tmp_path, "report.html", fail)
    run(tmp_path, names=["report.html"])
    with pytest.raises(KeyError):
        add_file(tmp_path, "report.html", fail)
    assert visible(tmp_path)["report.html"] == "1"
    (tmp_path / "report.html").write_text("edited")
    with pytest.raises(InputError, match="was changed"):
        add_file(tmp_path, "report.html", fail)


def test_a_temporary_folder_vanishes():
    with temporary_folder() as folder:
        stage(folder, "1")
        folder.publish()
        assert visible(folder.path)["summary.csv"] == "1"
    assert not folder.path.exists()


@pytest.mark.parametrize("ending", ["error", "kill", "refused"])
def test_blocks_lent_to_a_result_that_is_not_published_come_back(tmp_path, monkeypatch, ending):
    def refuse(*_):
        raise KeyError

    with monkeypatch.context() as patch, pytest.raises(KeyError):  # noqa: SIM117
        with OutputFolder(tmp_path, "a", "work") as folder:
            journal = folder.journal
            journal.open()
            journal.save(journal.pack("x", range(1), b"data", {"0/0.0": b"block"}))
            journal.lend(folder.staging, {"0": folder.staging / "result.zarr/prior/x"})
            assert [file.parent.name for file in tmp_path.rglob("0.0")] == ["x"]
            if ending == "kill":
                patch.setattr("ensemble.execution.locking.discard_staged", lambda _: None)
            patch.setattr(folder, "_swap", refuse)
            folder.publish() if ending == "refused" else refuse()
    with OutputFolder(tmp_path, "a", "work") as folder:
        assert folder.journal.has_intact_blocks("x", range(1))
        assert not (tmp_path / ".ensemble/unpublished").exists()


def test_work_without_an_identity_is_not_kept(tmp_path):
    with pytest.raises(KeyError), OutputFolder(tmp_path / "out", "a", None) as folder:
        folder.journal.open()
        folder.journal.save(folder.journal.pack("x", range(1), b"data", {}))
        raise KeyError
    assert not list(tmp_path.iterdir())
