"""A scorer's request for ``sample_weight``, under scikit-learn's metadata routing."""

from typing import Self

from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRequest


class WeightedScorer:
    """A scorer that takes ``sample_weight``, and gets it routed once it has asked."""

    request: bool | str | None = False

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Ask for ``sample_weight``, or an alias of it, under scikit-learn's metadata routing.

        Like scikit-learn's own, this changes the scorer in place. The ready-made scorers are shared
        by the whole process, so call it on a ``copy.copy`` of one, or on a `retrieval_scorer`.
        """
        if not get_config()["enable_metadata_routing"]:
            raise RuntimeError(
                "set_score_request needs sklearn.set_config(enable_metadata_routing=True)."
            )
        self._routing(sample_weight)  # Refuses a bad value.
        self.request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """What `set_score_request` has asked for."""
        return self._routing(self.request)

    def _routing(self, alias: bool | str | None) -> MetadataRequest:
        request = MetadataRequest(repr(self))
        request.score.add_request(param="sample_weight", alias=alias)
        return request
