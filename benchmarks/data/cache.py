"""Where data that takes minutes to prepare is kept between runs."""

from pathlib import Path

from joblib import Memory

cache = Memory(Path.home() / ".cache" / "mgbo_hash", verbose=0).cache
