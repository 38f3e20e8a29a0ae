"""Fitted state: replaced in one step, and stamped with the version of its stored format.

The module paths and attributes of all that a fitted model holds are that format. To change one,
raise ``FORMAT_VERSION`` and convert older states in ``__setstate__``.
"""

from typing import Any

from sklearn.base import BaseEstimator

FORMAT_VERSION = 1


class StoredModel(BaseEstimator):
    """An estimator that users keep with joblib, pickle or skops."""

    format_version_: int

    def _replace_fitted(self, **fitted: Any) -> None:
        """Swap all fitted attributes at once, so that no failure can leave half of two models."""
        kept = {name: value for name, value in vars(self).items() if not name.endswith("_")}
        self.__dict__ = kept | fitted | {"format_version_": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.get("format_version_", FORMAT_VERSION)
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format version {version}, which is "
                f"newer than version {FORMAT_VERSION} that this release reads. Upgrade mgbo-hash."
            )
        super().__setstate__(state)
