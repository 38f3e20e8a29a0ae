"""Names for the types that many signatures share."""

from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

# Rows that have been read and checked.
Matrix: TypeAlias = np.ndarray | sparse.csr_array | sparse.csr_matrix
# Rows or labels as a user passes them.
MatrixLike: TypeAlias = ArrayLike | sparse.sparray | sparse.spmatrix
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None
