"""`save` and `load`."""

import json
import os
import pickle
import signal
import stat
import subprocess
import sys
import tracemalloc
import zlib

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal, assert_equal
from safetensors import safe_open
from safetensors.numpy import save_file
from sklearn import config_context
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.pipeline import make_pipeline

from mgbo_hash import CompressedNeighbors, HammingNeighbors, SpectralHashing, load, save

CODES = np.random.default_rng(0).integers(256, size=(50_000, 8), dtype=np.uint8)
on_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and permissions")


@pytest.fixture
def path(tmp_path):
    """A file that holds an index of 20 codes."""
    save(HammingNeighbors().fit(CODES[:20]).remove(0), tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize("mmap", [False, True])
def test_every_model_comes_back_whole(case, answers, tmp_path, mmap, backend):
    model, rows = case
    save(model, tmp_path / "model")
    loaded = load(str(tmp_path / "model"), mmap=mmap)
    assert_array_equal(answers(loaded, rows), answers(model, rows))
    assert vars(loaded).keys() == vars(model).keys()
    for name in ("classes_", "feature_names_in_", "training_codes_", "removed_"):
        if hasattr(model, name):
            assert_array_equal(getattr(loaded, name), getattr(model, name), strict=True)
    for name in ("history_", "violation_", "class_weight", "unlabeled"):
        assert_equal(getattr(loaded, name, None), getattr(model, name, None))
    if hasattr(getattr(model, "random_state", None), "random"):
        assert (
            loaded.random_state.random() == pickle.loads(pickle.dumps(model.random_state)).random()
        )


def test_the_safetensors_library_reads_the_file(case, tmp_path):
    save(case[0], tmp_path / "model")
    with safe_open(tmp_path / "model", "numpy") as file:
        assert json.loads(file.metadata()["model"])["kind"] == type(case[0]).__name__
        arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    if isinstance(case[0], HammingNeighbors):
        assert_array_equal(arrays["state.words.values"], case[0].codes_)
    assert arrays


def test_a_mapped_index_changes_in_memory_alone(digits, tmp_path, backend):
    for index, rows in [(HammingNeighbors(), digits[0] > 8), (CompressedNeighbors(), digits[0])]:
        save(index.fit(rows[:500]).remove(1), tmp_path / "index")
        before = (tmp_path / "index").read_bytes()
        mapped = load(tmp_path / "index", mmap=True)
        for one in (index, mapped):
            one.remove(2).partial_fit(rows[500:]).compact()
        assert_array_equal(mapped.kneighbors(rows), index.kneighbors(rows))
        assert (tmp_path / "index").read_bytes() == before


@pytest.mark.parametrize("n_distinct", [50_000, 10])
def test_a_mapped_index_keeps_nothing_of_its_own_for_each_row(tmp_path, n_distinct):
    codes = CODES[np.arange(50_000) % n_distinct]
    index = HammingNeighbors().fit(codes).remove(0)
    save(index, tmp_path / "index")
    expected = index.kneighbors(CODES[:300])
    tracemalloc.start()
    mapped = load(tmp_path / "index", mmap=True)
    assert tracemalloc.get_traced_memory()[1] < 40_000
    assert_array_equal(mapped.kneighbors(CODES[:300]), expected)
    assert tracemalloc.get_traced_memory()[0] < 40_000
    tracemalloc.stop()


@on_posix
def test_a_save_over_a_mapped_file_leaves_its_readers_alone(path):
    mapped = load(path, mmap=True)
    expected = mapped.kneighbors(CODES[:9])
    save(mapped, path)
    save(HammingNeighbors().fit(CODES[20:25]), path)
    assert_array_equal(mapped.kneighbors(CODES[:9]), expected)
    assert load(path).n_samples_fit_ == 5


@on_posix
def test_a_save_keeps_links_and_permissions(path):
    path.chmod(0o600)
    link = path.with_name("link")
    link.symlink_to(path)
    save(HammingNeighbors().fit(CODES[:5]), link)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert load(path).n_samples_fit_ == 5
    with pytest.raises(ValueError, match="regular file"):
        save(load(path), path.parent)


def run(script, path):
    start = "import sys, numpy as np; from mgbo_hash import *; path = sys.argv[1]\n"
    return subprocess.Popen([sys.executable, "-c", start + script, path], stdout=subprocess.PIPE)


@on_posix
def test_a_full_disk_leaves_the_old_file(path):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            save(HammingNeighbors().fit(CODES), path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert load(path).n_samples_fit_ == 20
    assert list(path.parent.iterdir()) == [path]


@on_posix
@pytest.mark.slow
def test_a_kill_during_a_save_leaves_the_old_file(path):
    script = """
import resource, signal
index = HammingNeighbors().fit(np.random.default_rng(0).random((50_000, 64)) < 0.5)
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)  # The write that passes the limit then kills.
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
save(index, path)"""
    with run(script, path) as process:
        assert process.wait() == -signal.SIGXFSZ
    assert load(path).n_samples_fit_ == 20


@on_posix
@pytest.mark.slow
def test_two_processes_save_and_load_one_file(path):
    script = """
for size in range(1000, 41_000, 400):
    save(HammingNeighbors().fit(np.arange(size * 8, dtype=np.uint8).reshape(-1, 8)), path)
    index = load(path, mmap=size % 800 < 400)
    assert index.codes_.tobytes() == np.arange(8 * index.n_samples_fit_, dtype=np.uint8).tobytes()
"""
    with run(script, path) as first, run(script, path) as second:
        assert (first.wait(), second.wait()) == (0, 0)
    assert list(path.parent.iterdir()) == [path]


def test_any_cut_or_altered_file_is_refused(path):
    data = path.read_bytes()
    header_end = 8 + int.from_bytes(data[:8], "little")
    rng = np.random.default_rng(0)
    tracemalloc.start()
    for place in range(len(data)):
        altered = bytearray(data)
        altered[place] ^= rng.integers(1, 256)
        damages = [(data[:place], True), (data[:place], False), (altered, place < header_end)]
        for damaged, mmap in damages:
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match="damaged|newer"):
                load(path, mmap=mmap)
    assert tracemalloc.get_traced_memory()[1] < 5e6
    tracemalloc.stop()
    path.write_bytes(data + b"\0")
    with pytest.raises(ValueError, match="should take"):
        load(path, mmap=True)


def forge(path, change):
    """Change the header, and give it the right checksum."""
    data = path.read_bytes()
    end = 8 + int.from_bytes(data[:8], "little")
    header = json.loads(data[8:end])
    header["__metadata__"]["header_crc32"] = "-" * 8
    change(header)
    text = json.dumps(header).encode()
    text = text.replace(b"-" * 8, b"%08x" % zlib.crc32(text))
    path.write_bytes(len(text).to_bytes(8, "little") + text + data[end:])


@pytest.mark.parametrize("mmap", [False, True])
@pytest.mark.parametrize(
    "lie",
    [
        {"shape": [10**12, 1]},
        {"shape": [10**12, 1], "data_offsets": [0, 8 * 10**12]},
        {"shape": [-20, -1]},
        {"shape": [10, 2]},
        {"dtype": "F128"},
    ],
)
def test_a_header_that_lies_is_refused(path, lie, mmap):
    forge(path, lambda header: None)
    assert load(path).n_samples_fit_ == 20
    forge(path, lambda header: header["state.words.values"].update(lie))
    with pytest.raises(ValueError, match="damaged"):
        load(path, mmap=mmap)


def test_foreign_and_newer_files_are_refused(path):
    forge(path, lambda header: header["__metadata__"].update(format_version="6"))
    with pytest.raises(ValueError, match="format version 6.*Upgrade"):
        load(path)
    for write in (lambda: joblib.dump(CODES, path), lambda: save_file({"codes": CODES}, path)):
        write()
        with pytest.raises(ValueError, match="did not write it"):
            load(path)


@pytest.mark.parametrize(
    ("options", "name"),
    [({"hash_function": Ridge()}, "hash_function"), ({"affinity": rbf_kernel}, "affinity")],
)
def test_what_is_not_ours_is_refused_by_name(digits, path, options, name):
    X = digits[0][:100] / 16
    hasher = SpectralHashing(8, **options).fit(X)
    for model in (hasher, CompressedNeighbors(hasher).fit(X)):
        with pytest.raises(ValueError, match=f"{name} is a .*joblib"):
            save(model, path)
    with pytest.raises(TypeError, match="Pipeline.*joblib"):
        save(make_pipeline(hasher), path)
    with pytest.raises(NotFittedError):
        save(SpectralHashing(), path)
    assert load(path).n_samples_fit_ == 20


def test_the_output_container_is_kept_and_a_routing_request_does_no_harm(digits, path):
    with config_context(enable_metadata_routing=True):
        hasher = SpectralHashing(8).set_score_request(sample_weight=True)
    save(hasher.set_output(transform="pandas").fit(digits[0][:100]), path)
    assert load(path).transform(digits[0]).equals(hasher.transform(digits[0]))
