"""A hasher as an ONNX graph, so that a service in another language can encode its queries.

Each function here mirrors the ``__call__`` of one stored class, and like it computes in float64.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from mgbo_hash._support.containers import as_dense
from mgbo_hash.codes.packing import bytes_for
from mgbo_hash.features.reduction import Reduction
from mgbo_hash.features.scaling import Scaler
from mgbo_hash.hashers.anchors.graph import AnchorHash
from mgbo_hash.hashers.base import BaseHashing
from mgbo_hash.hashers.estimator import EstimatorHash
from mgbo_hash.hashers.graph.nodes import LinkHash
from mgbo_hash.hashers.linear.ridge import LinearHash
from mgbo_hash.hashers.rbf import NEAREST_CENTERS, NO_KNOWN_WORD, RBFHash
from mgbo_hash.hashers.reconstructive.hasher import ReconstructiveHashing

if TYPE_CHECKING:
    import onnx

# Runtimes have had these versions since 2022.
OPSET = 17
IR_VERSION = 8

# The name of a tensor in the graph.
Tensor = str


def to_onnx(hasher: BaseEstimator) -> "onnx.ModelProto":
    """Export a fitted hasher's `transform` to ONNX. This needs the extra ``onnx``.

    The input ``X`` is float32, of shape (n, n_features), and must be finite. The outputs are
    ``codes``, as `transform` gives them, and ``packed``, as `pack_codes` does. A bit may differ
    only where its decision value is within rounding of zero.

    Parameters
    ----------
    hasher : SpectralHashing, SupervisedDiscreteHashing or BinaryOrthogonalHashing
        With one of our own hash functions of features: linear, anchor or RBF.

    Returns
    -------
    onnx.ModelProto
    """
    _check_is_exportable(hasher)
    from onnx import TensorProto, helper

    graph = Graph()
    rows = _scaled(graph, hasher.scaler_, graph.cast("X", np.float64))
    values = HASH_FUNCTIONS[type(hasher.hash_function_)](graph, hasher.hash_function_, rows)
    is_set = graph("GreaterOrEqual", graph.rounded(values), 0.0)
    bits = graph.cast(is_set, np.float64)
    graph.cast(graph("Sub", graph("Add", bits, bits), 1.0), np.int8, output="codes")
    n_bits = hasher.training_codes_.shape[1]
    place_values = np.packbits(np.eye(n_bits, dtype=bool), axis=1).astype(np.float32)
    graph.cast(graph("MatMul", bits, place_values), np.uint8, output="packed")

    inputs = [helper.make_tensor_value_info("X", TensorProto.FLOAT, ["n", hasher.n_features_in_])]
    outputs = [
        helper.make_tensor_value_info("codes", TensorProto.INT8, ["n", n_bits]),
        helper.make_tensor_value_info("packed", TensorProto.UINT8, ["n", bytes_for(n_bits)]),
    ]
    return helper.make_model(
        helper.make_graph(graph.nodes, type(hasher).__name__, inputs, outputs, graph.constants),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="mgbo_hash",
    )


def _check_is_exportable(hasher: BaseEstimator) -> None:
    if not isinstance(hasher, BaseHashing) or isinstance(hasher, ReconstructiveHashing):
        raise ValueError(
            "to_onnx exports SpectralHashing, SupervisedDiscreteHashing and "
            f"BinaryOrthogonalHashing; got {type(hasher).__name__}."
        )
    check_is_fitted(hasher)
    if isinstance(hasher.hash_function_, LinkHash):
        raise ValueError("to_onnx cannot export affinity='precomputed', whose input is links.")
    if isinstance(hasher.hash_function_, EstimatorHash):
        name = type(hasher.get_params()["hash_function"]).__name__
        raise ValueError(
            f"to_onnx cannot export an estimator as hash_function; got {name}. Fit with one of "
            "the built-in hash functions."
        )


class Graph:
    """The nodes and constants so far. Calling it adds a node, and gives that node's output."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def __call__(self, operator: str, *inputs: Any, output: str = "", **attributes: Any) -> Tensor:
        return self.node(operator, inputs, [output or f"t{len(self.nodes)}"], attributes)[0]

    def node(
        self, operator: str, inputs: Any, outputs: list[Tensor], attributes: dict[str, Any]
    ) -> list[Tensor]:
        """An input that is no name of a tensor becomes a constant."""
        from onnx import helper

        names = [one if isinstance(one, str) else self._constant(one) for one in inputs]
        self.nodes.append(helper.make_node(operator, names, outputs, **attributes))
        return outputs

    def _constant(self, value: object) -> Tensor:
        """float32 weights are stored as they are, and widened by the runtime."""
        from onnx import numpy_helper

        array = np.asarray(as_dense(value))
        name = f"c{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(array, name))
        if array.dtype != np.float32:
            return name
        return self.cast(name, np.float64, output=f"{name}_wide")

    def cast(self, tensor: Tensor, dtype: type, output: str = "") -> Tensor:
        from onnx import helper

        element_type = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        return self("Cast", tensor, output=output, to=element_type)

    def rounded(self, tensor: Tensor) -> Tensor:
        """To the nearest float32."""
        return self.cast(self.cast(tensor, np.float32), np.float64)

    def row_sums(self, tensor: Tensor) -> Tensor:
        return self("ReduceSum", tensor, [1])

    def row_lengths(self, tensor: Tensor) -> Tensor:
        return self("Sqrt", self.row_sums(self("Mul", tensor, tensor)))

    def largest(self, tensor: Tensor, count: int) -> list[Tensor]:
        """The largest values of each row, in falling order, and their columns."""
        names = [f"t{len(self.nodes)}_{part}" for part in ("values", "columns")]
        return self.node("TopK", [tensor, [count]], names, {})

    def column(self, tensor: Tensor, place: int) -> Tensor:
        return self("Gather", tensor, [place], axis=1)


def _scaled(graph: Graph, scaler: Scaler, X: Tensor) -> Tensor:
    if scaler.columns is not None:
        X = graph("Gather", X, scaler.columns, axis=1)
    centered = graph("Sub", X, scaler.center.astype(np.float64))
    rows = graph("Mul", centered, np.ldexp(1.0, scaler.exponents))
    lengths = graph.row_lengths(rows)
    if scaler.cosine:
        return graph.rounded(graph("Div", rows, graph("Max", lengths, 1e-300)))
    # A row that is t > 1 limits long is clipped to 2 - 1 / (1 + log t) limits.
    excess = graph("Max", graph("Div", lengths, scaler.limit), 1.0)
    clipped = graph("Sub", 2.0, graph("Div", 1.0, graph("Add", 1.0, graph("Log", excess))))
    return graph.rounded(graph("Mul", rows, graph("Div", clipped, excess)))


def _reduced(graph: Graph, reduction: Reduction, rows: Tensor) -> Tensor:
    points = graph("Sub", graph("MatMul", rows, reduction.components), reduction.offset)
    if not reduction.normalize:
        return points
    return graph("Div", points, graph("Max", graph.row_lengths(points), 1e-12))


def _linear(graph: Graph, linear: LinearHash, rows: Tensor) -> Tensor:
    return graph("Add", graph("MatMul", rows, linear.weights), linear.intercept)


def _negative_distances(graph: Graph, points: Tensor, anchors: np.ndarray) -> Tensor:
    products = graph("MatMul", points, 2 * anchors.T)
    own_squares = graph.row_sums(graph("Mul", points, points))
    anchor_squares = np.square(anchors, dtype=np.float64).sum(axis=1)
    return graph("Sub", graph("Sub", products, own_squares), anchor_squares)


def _anchor(graph: Graph, function: AnchorHash, rows: Tensor) -> Tensor:
    points = _reduced(graph, function.reduction, rows)
    nearness = _negative_distances(graph, points, function.anchors)
    nearness = graph("Sub", nearness, function.offsets)
    nearness, anchors = graph.largest(nearness, function.n_neighbors)
    excess = graph("Sub", graph.column(nearness, 0), nearness)
    widths = graph("Max", graph.column(excess, function.n_neighbors - 1), function.bandwidth)
    weights = graph("Exp", graph("Neg", graph("Div", excess, widths)))
    codes = graph("Gather", function.anchor_codes, anchors)  # (n, n_neighbors, n_bits)
    weighted = graph("Mul", codes, graph("Unsqueeze", weights, [2]))
    return graph("ReduceSum", weighted, [1], keepdims=0)


def _rbf(graph: Graph, function: RBFHash, rows: Tensor) -> Tensor:
    points = _reduced(graph, function.reduction, rows)
    weights: Any = 0.0
    if function.readout is not None:
        scores = _regressed(graph, function, function.readout, rows, points)
        if function.class_codes is None:
            return scores
        scores = graph("Min", graph("Max", scores, 0.0), float(function.ceiling))
        weights = graph("Pow", scores, float(function.power))
        if function.centers is not None:
            weights = _summing_to(graph, weights, 1 - function.center_share)
    if function.centers is not None:
        leads = _leads(graph, function.centers, rows if function.has_word_centers else points)
        weights = graph("Add", weights, _summing_to(graph, leads, function.center_share))

    values = graph("MatMul", weights, function.class_codes)
    if function.own is not None and function.own_planes is not None:
        own_values = _linear(graph, function.own_planes, _reduced(graph, function.own, points))
        values = graph("Add", values, own_values)
    if function.has_word_centers:
        has_lead = graph("Greater", graph.row_sums(leads), 0.0)
        values = graph("Where", has_lead, values, NO_KNOWN_WORD)
    return values


def _regressed(
    graph: Graph, function: RBFHash, readout: LinearHash, rows: Tensor, points: Tensor
) -> Tensor:
    nearness = _negative_distances(graph, points, function.anchors)
    exponents = graph("Clip", graph("Div", nearness, function.bandwidth), -30.0, 0.0)
    values = _linear(graph, readout, graph("Exp", exponents))
    if function.direct is None:
        return values
    return graph("Add", values, _linear(graph, function.direct, rows))


def _leads(graph: Graph, centers: LinearHash, rows: Tensor) -> Tensor:
    scores = _linear(graph, centers, rows)
    count = min(NEAREST_CENTERS + 1, len(centers.intercept))
    best, _ = graph.largest(scores, count)
    leads = graph("Max", graph("Sub", scores, graph.column(best, count - 1)), 0.0)
    return graph("Mul", leads, leads)


def _summing_to(graph: Graph, weights: Tensor, total: float) -> Tensor:
    return graph("Mul", weights, graph("Div", total, graph("Max", graph.row_sums(weights), 1e-100)))


HASH_FUNCTIONS: dict[type, Any] = {LinearHash: _linear, AnchorHash: _anchor, RBFHash: _rbf}
