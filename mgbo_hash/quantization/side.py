"""Side data: what an index keeps of each row beside its code.

It is a structured array with an entry for each row, so numpy slices and joins it. Its fields are:

- "norms": the quantized length of the row, or of its residual. Every index has this field.
- "cells": the number of the row's cell, in an inverted file.
- "gains": the row's length along its centroid, under inner product.
"""

import numpy as np

SideData = np.ndarray

FIELDS = ("norms", "cells", "gains")


def side_data(**fields: np.ndarray | None) -> SideData:
    """The side data of m rows, from an (m,) array for each field. A field of None is left out."""
    present = {name: values for name, values in fields.items() if values is not None}
    dtype = [(name, values.dtype) for name, values in present.items()]
    side = np.empty(len(present["norms"]), dtype)
    for name, values in present.items():
        side[name] = values
    return side


def field_names(side: SideData) -> tuple[str, ...]:
    """The fields that these side data have."""
    return side.dtype.names or ()


def cells_of(side: SideData) -> np.ndarray:
    """Each row's cell. A flat index counts as one cell."""
    if "cells" in field_names(side):
        return side["cells"]
    return np.zeros(len(side), np.uint8)
