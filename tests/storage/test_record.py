"""Pickle, joblib and skops go through the record."""

import doctest
import pickle
import pickletools
import sys

import joblib
import pytest
import skops.io
from numpy.testing import assert_array_equal

import mgbo_hash
from mgbo_hash import HammingNeighbors, SpectralHashing
from mgbo_hash.metrics import link_scorer, map_scorer
from mgbo_hash.storage.record import MODELS

PUBLIC = {f"mgbo_hash.{name}" for name in mgbo_hash.__all__}


def test_pickles_name_no_module_of_ours_but_the_package(case, answers):
    model, rows = case
    data = pickle.dumps(model)
    texts = [argument for _, argument, _ in pickletools.genops(data) if isinstance(argument, str)]
    assert {text for text in texts if "mgbo_hash" in text} == {"mgbo_hash"}
    assert_array_equal(answers(pickle.loads(data), rows), answers(model, rows))


def test_skops_needs_trust_only_in_public_classes(case, answers):
    model, rows = case
    if "class_weight" in model.get_params() and model.class_weight:
        model = pickle.loads(pickle.dumps(model)).set_params(class_weight=None)
    data = skops.io.dumps(model)
    types = skops.io.get_untrusted_types(data=data)
    assert {name for name in types if name.startswith("mgbo_hash")} <= PUBLIC
    assert_array_equal(answers(skops.io.loads(data, types), rows), answers(model, rows))


def test_joblib_can_map_a_model(case, answers, tmp_path, backend):
    model, rows = case
    joblib.dump(model, tmp_path / "model")
    assert_array_equal(answers(joblib.load(tmp_path / "model", "r"), rows), answers(model, rows))


def test_training_codes_are_stored_as_bits(digits):
    hasher = SpectralHashing(256, affinity="linear", n_components=2, max_iter=5, continuation=False)
    hasher.fit(digits[0][:, 20:24])
    data = pickle.dumps(hasher)
    assert len(data) < hasher.training_codes_.nbytes / 4
    assert_array_equal(pickle.loads(data).training_codes_, hasher.training_codes_, strict=True)


class Tagged(HammingNeighbors):
    def __init__(self, tag=None):
        super().__init__()
        self.tag = tag


def test_a_subclass_keeps_its_own_attributes():
    index = Tagged({"kind": len}).fit([[1, 0]] * 5)
    index.note = "mine"
    copy = object.__new__(Tagged)
    copy.__setstate__(index.__getstate__())
    assert (copy.tag, copy.note, copy.n_samples_fit_) == ({"kind": len}, "mine", 5)


def test_a_newer_format_is_refused():
    index = HammingNeighbors().fit([[1]])
    assert index.format_version_ == 5
    index.format_version_ = 6
    with pytest.raises(ValueError, match="format version 6.*Upgrade"):
        pickle.loads(pickle.dumps(index))


def test_scorers_are_named_by_their_package():
    for scorer in (map_scorer, link_scorer):
        assert b"mgbo_hash.metrics." not in pickle.dumps(scorer)
        assert repr(pickle.loads(pickle.dumps(scorer))) == repr(scorer)


@pytest.mark.parametrize("name", MODELS)
def test_the_examples_of_a_public_class(name):
    """doctest would look for them in the class's module, which is no longer its file."""
    names = vars(sys.modules[MODELS[name].__init__.__module__])
    examples = doctest.DocTestFinder().find(MODELS[name], module=False, globs=names)
    results = [doctest.DocTestRunner().run(example) for example in examples]
    assert sum(result.attempted for result in results) > 0
    assert not any(result.failed for result in results)
