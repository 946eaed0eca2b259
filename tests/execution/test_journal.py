import gc
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from ensemble.errors import EnsembleWarning
from ensemble.execution.journal import Journal
from ensemble.execution.records import decode, encode


def save(journal, label, draws, record, blocks=()):
    journal.open()
    journal.save(journal.pack(label, draws, record, dict(blocks)))


ANY_ARRAY = arrays.arrays(
    st.sampled_from(["?", "u1", "u4", "i8", "f4", "f8", ">f4"]),
    arrays.array_shapes(min_dims=0, min_side=0),
)


@settings(max_examples=60)
@given(st.dictionaries(st.text(), ANY_ARRAY | ANY_ARRAY.map(np.transpose), max_size=3))
def test_encoding_keeps_every_bit(original):
    copy = decode(encode(original), dict)
    assert list(copy) == list(original)
    for name, array in original.items():
        assert (copy[name].dtype, copy[name].shape) == (array.dtype, array.shape)
        assert copy[name].tobytes() == array.tobytes()
        assert copy[name].flags.writeable


def test_records_are_freed_without_the_garbage_collector():
    record = {"a": np.random.default_rng(0).random(10**5)}
    decode(encode(record), dict)
    gc.disable()
    tracemalloc.start()
    try:
        decode(encode(record), dict)
        assert tracemalloc.get_traced_memory()[0] < 10**5
    finally:
        tracemalloc.stop()
        gc.enable()


def test_objects_are_not_encoded():
    with pytest.raises(TypeError, match="numbers only"):
        encode({"a": np.array([{}])})


def test_every_truncation_and_every_changed_byte_is_noticed(tmp_path):
    journal, encoded = Journal(tmp_path, "w"), encode({"a": np.arange(9)})
    save(journal, "x", range(9), encoded)
    assert journal.load("x", range(9)) == encoded
    (file,) = tmp_path.rglob("*.chunk")
    sound = file.read_bytes()
    for i in range(len(sound)):
        for damaged in (sound[:i], sound[:i] + bytes([sound[i] ^ 1]) + sound[i + 1 :]):
            file.write_bytes(damaged)
            assert journal.load("x", range(9)) is None


def test_a_chunk_under_another_name_is_not_believed(tmp_path):
    journal = Journal(tmp_path, "w")
    save(journal, "x", range(3), b"data")
    (file,) = tmp_path.rglob("*.chunk")
    file.rename(file.with_name(file.name.replace("-0-3", "-3-6")))
    assert journal.has_record("x", range(3, 6))
    assert journal.load("x", range(3, 6)) is None


def test_labels_stay_out_of_paths_and_apart(tmp_path):
    journal, labels = Journal(tmp_path / "j", "../w"), ["../../a", "A", "a", "é" * 400]
    for label in labels:
        save(journal, label, range(1), label.encode())
    assert [journal.load(label, range(1)).decode() for label in labels] == labels
    assert [entry.name for entry in tmp_path.iterdir()] == ["j"]


def test_other_work_is_discarded_with_a_warning(tmp_path):
    save(Journal(tmp_path, "old"), "x", range(1), b"data")
    with pytest.warns(EnsembleWarning, match="discarded"):
        assert Journal(tmp_path, "new").load("x", range(1)) is None
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["blocks/a/0", "blocks/b/0", "*.receipt"])
def test_a_torn_or_missing_block_is_not_believed(tmp_path, name):
    journal = Journal(tmp_path, "w")
    save(journal, "x", range(9), b"record", {"a/0": b"first", "b/0": b"second"})
    assert journal.has_intact_blocks("x", range(9))
    (file,) = journal.folder.glob(name)
    sound = file.read_bytes()
    for damaged in (b"", sound[:-1], bytes(len(sound)), sound + b"!"):
        file.write_bytes(damaged)
        assert not journal.has_intact_blocks("x", range(9))
    file.unlink()
    assert not journal.has_intact_blocks("x", range(9))


def test_the_workers_of_an_earlier_run_cannot_reach_the_journal(tmp_path):
    earlier = Journal(tmp_path, "w")
    earlier.open()
    assert earlier.is_accessible()
    Journal(tmp_path, "w").open()
    assert not earlier.is_accessible()
