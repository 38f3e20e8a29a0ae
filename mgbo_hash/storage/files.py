"""`save` and `load`: a record as JSON, which names the arrays that lie beside it in one file."""

import copy
import json
import math
from datetime import date, timedelta
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._support.checks import check_flag
from mgbo_hash._support.class_names import in_one_unit
from mgbo_hash._support.containers import is_missing
from mgbo_hash._support.fitted import FORMAT_VERSION, FittedModel
from mgbo_hash.neighbors.base import BaseNeighbors
from mgbo_hash.storage.record import MODELS, Record, check_version, restore, to_record
from mgbo_hash.storage.tensors import DTYPE_NAMES, read_arrays, read_header, write_file

FORMAT_NAME = "mgbo_hash"
BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")
# What a file can raise that is not what its header says.
MALFORMED = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)


def save(model: BaseEstimator, path: str | PathLike[str]) -> None:
    """Write a fitted hasher or index to a file of plain arrays.

    The file is written beside ``path``, and then renamed. So a crash leaves the old file or the new
    one, and processes that have mapped the old one go on.

    Parameters
    ----------
    model : any fitted estimator or index of this package
        One that holds a function or an estimator of your own is refused. Store that with joblib.
    path : str or path-like

    See Also
    --------
    load : Read such a file.
    """
    if type(model) not in MODELS.values():
        raise TypeError(
            f"model must be one of this package's estimators or indexes; got "
            f"{type(model).__name__}. Store it with joblib."
        )
    check_is_fitted(model)
    arrays: dict[str, np.ndarray] = {}
    metadata = {
        "format": FORMAT_NAME,
        "format_version": str(FORMAT_VERSION),
        "model": json.dumps(_to_json(model, (), arrays)),
    }
    write_file(Path(path), arrays, metadata)


def load(path: str | PathLike[str], *, mmap: bool = False) -> Any:
    """Read a file that `save` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path-like
    mmap : bool, default=False
        Map the arrays instead of reading them. A file of any size then opens at once, and processes
        share its memory. The arrays' checksum is not verified. The model never writes to the file.

    Returns
    -------
    estimator or index

    Raises
    ------
    ValueError
        If the file is cut short, damaged, foreign, or of a newer format.

    See Also
    --------
    save : Write such a file.
    """
    check_flag("mmap", mmap)
    with open(Path(path), "rb") as file:
        try:
            header = read_header(file)
            metadata = json.loads(header)["__metadata__"]
            version = int(metadata["format_version"])
            if metadata["format"] != FORMAT_NAME:
                raise ValueError("it is of another program")
        except MALFORMED as error:
            raise ValueError(
                f"{str(path)!r} is cut short or damaged, or mgbo_hash.save did not write it. A "
                "file from joblib, pickle or skops must be loaded by that library."
            ) from error
        check_version(version)
        try:
            arrays = read_arrays(file, header, mmap=mmap)
            return json.loads(metadata["model"], object_hook=partial(_from_json, arrays))
        except MALFORMED as error:
            raise ValueError(f"{str(path)!r} is cut short or damaged: {error}.") from error


def _to_json(value: Any, path: tuple[str, ...], arrays: dict[str, np.ndarray]) -> Any:
    """What JSON lacks becomes an object with a "type". Arrays are put aside under their path."""

    def inner(item: Any, *names: Any) -> Any:
        return _to_json(item, (*path, *map(str, names)), arrays)

    if isinstance(value, np.ndarray):
        return _array_to_json(value, path, arrays)
    if type(value) in (list, tuple):
        items = [inner(item, place) for place, item in enumerate(value)]
        return items if type(value) is list else {"type": "tuple", "items": items}
    if isinstance(value, dict):
        if all(type(name) is str and name != "type" for name in value):
            return {name: inner(item, name) for name, item in value.items()}
        return {"type": "dict", "items": inner(list(map(list, value.items())))}
    if sparse.issparse(value):
        matrix = value.tocsr()
        parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
        return {"type": "csr", **inner(parts)}
    if type(value) in MODELS.values():
        record = _record_for_file(value)
        parts = {name: inner(record[name]) for name in ("params", "attributes")}
        return {"type": "model", "kind": record["kind"], **parts}
    if type(value) is FrozenEstimator:
        return {"type": "frozen", "estimator": inner(value.estimator)}
    if isinstance(value, np.random.RandomState):
        return {"type": "RandomState", "state": inner(value.get_state(legacy=False))}
    if isinstance(value, np.random.Generator):
        return {"type": "Generator", "state": inner(value.bit_generator.state)}
    return _scalar_to_json(value, path)


def _record_for_file(model: FittedModel) -> Record:
    model = copy.copy(model)
    if isinstance(model, BaseNeighbors) and model._state_ is not None:
        model._state_ = model._state_.for_saving()
    # Requests for routed metadata are scikit-learn's own objects, and change no code.
    model.__dict__.pop("_metadata_request", None)
    return to_record(model)


def _array_to_json(array: np.ndarray, path: tuple[str, ...], arrays: dict[str, np.ndarray]) -> Any:
    dtype = array.dtype.newbyteorder("<")
    if dtype not in DTYPE_NAMES:  # Names, dates and long doubles.
        items = [_scalar_to_json(item, path) for item in array.flat]
        name = dtype.kind if dtype.kind in "SU" else dtype.str
        return {"type": "values", "dtype": name, "shape": array.shape, "items": items}
    for name, earlier in arrays.items():
        if earlier is array:
            return {"type": "array", "name": name}
    name = ".".join(part.strip("_") for part in path)
    while name in arrays:
        name += "_"
    arrays[name] = np.asarray(array, dtype, order="C")
    return {"type": "array", "name": name}


def _scalar_to_json(value: object, path: tuple[str, ...]) -> Any:
    if isinstance(value, date | timedelta):
        value = in_one_unit(value)
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"type": "scalar", "dtype": value.dtype.str, "value": int(value.astype(np.int64))}
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, bytes):
        return {"type": "bytes", "value": value.decode("latin-1")}
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, float | np.longdouble):
        return {"type": "scalar", "dtype": np.dtype(type(value)).str, "value": str(value)}
    if is_missing(value):
        return _scalar_to_json(math.nan, path)
    raise ValueError(
        f"save stores only arrays and plain values, but {'.'.join(path)} is a "
        f"{type(value).__name__}. Store this model with joblib."
    )


def _from_json(arrays: dict[str, np.ndarray], fields: dict[str, Any]) -> Any:
    """What one JSON object stands for, once the objects within it have been read."""
    match fields.get("type"):
        case None:
            return fields
        case "array":
            return arrays[fields["name"]]
        case "values":
            return np.array(fields["items"], fields["dtype"]).reshape(fields["shape"])
        case "scalar":
            scalar = np.array(fields["value"], fields["dtype"])[()]
            return float(scalar) if isinstance(scalar, float) else scalar
        case "bytes":
            return fields["value"].encode("latin-1")
        case "tuple":
            return tuple(fields["items"])
        case "dict":
            return dict(fields["items"])
        case "csr":
            parts = fields["data"], fields["indices"], fields["indptr"]
            return sparse.csr_array(parts, fields["shape"])
        case "model":
            model = object.__new__(MODELS[fields["kind"]])
            restore(model, fields | {"format_version_": FORMAT_VERSION})
            return model
        case "frozen":
            return FrozenEstimator(fields["estimator"])
        case "RandomState" | "Generator" if fields["state"]["bit_generator"] in BIT_GENERATORS:
            return _random_state(fields["type"], fields["state"])
    raise ValueError(f"it holds an unknown type, {fields['type']!r}")


def _random_state(kind: str, state: dict[str, Any]) -> Any:
    bits = getattr(np.random, state["bit_generator"])()
    if kind == "Generator":
        bits.state = state
        return np.random.Generator(bits)
    random_state = np.random.RandomState(bits)
    random_state.set_state(state)
    return random_state
