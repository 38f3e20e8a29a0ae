"""What both indexes share: rows that can be appended, and the checks of a search."""

from typing import Any

import numpy as np

from mgbo_hash._support.checks import check_integer, check_memory
from mgbo_hash._support.containers import unmasked
from mgbo_hash._support.storage import StoredModel

# Arrays grow by this factor, so that many small appends take linear time in all.
GROWTH = 1.5


class StoredIndex(StoredModel):
    """An index whose arrays have an entry for each row, and room to spare that is never stored."""

    n_neighbors: int
    codes_: np.ndarray

    @property
    def n_samples_fit_(self) -> int:
        """The number of indexed rows."""
        return len(self.codes_)

    @property
    def _scratch(self) -> dict[str, Any]:
        """What can be made again from the fitted attributes. A new fit drops it."""
        return self.__dict__.setdefault("_scratch_", {})

    def _append(self, **parts: np.ndarray) -> None:
        """Lengthen the named arrays, all or none. Rows that are there are never written to."""
        rooms, arrays = {}, {}
        for name, part in parts.items():
            held, room = getattr(self, name), self._scratch.get(name)
            size, dtype = len(held) + len(part), np.result_type(held, part)
            if room is None or len(room) < size or room.dtype != dtype:
                room = np.empty((max(size, int(GROWTH * len(held))), *held.shape[1:]), dtype)
                room[: len(held)] = held
            room[len(held) : size] = part
            rooms[name], arrays[name] = room, room[:size]
        self.__dict__.update(arrays, _scratch_=rooms)

    def _read_mask(self, where: Any) -> np.ndarray | None:
        """A checked copy of the mask, or None for all rows."""
        if where is None:
            return None
        mask = np.asarray(unmasked(where))
        if mask.dtype == object and all(isinstance(one, bool | np.bool_) for one in mask.flat):
            mask = mask.astype(bool)
        if mask.dtype != bool:
            raise TypeError(
                f"where must be a boolean mask with no missing values; got dtype {mask.dtype}."
            )
        if mask.shape != (self.n_samples_fit_,):
            raise ValueError(
                f"where must have one entry for each of the {self.n_samples_fit_} indexed rows; "
                f"got shape {mask.shape}."
            )
        return mask.copy()

    def _neighbor_count(
        self, n_neighbors: Any, n_queries: int, allowed: np.ndarray | None, *, skips_self: bool
    ) -> int:
        """The k of a search, which the index must be able to answer."""
        k = self.n_neighbors if n_neighbors is None else n_neighbors
        check_integer("n_neighbors", k, 1)
        n_rows = self.n_samples_fit_ if allowed is None else np.count_nonzero(allowed)
        if int(k) + skips_self > n_rows:
            source = "the index holds" if allowed is None else "the mask given as where allows"
            raise ValueError(
                f"n_neighbors is {k}, but {source} only {n_rows} codes"
                + (", one of which is the query." if skips_self else ".")
            )
        check_memory(
            16 * n_queries * int(k),
            f"{k:,} neighbours for each of {n_queries:,} queries",
            "Lower n_neighbors, or pass fewer queries at a time.",
        )
        return int(k)

    def __getstate__(self) -> dict[str, Any]:
        return {name: one for name, one in super().__getstate__().items() if name != "_scratch_"}
