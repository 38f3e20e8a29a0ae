"""A radius search, by whichever is estimated to be quickest: a scan, new tables, or kept ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mgbo_hash._support.blocks import map_blocks, row_blocks
from mgbo_hash._support.checks import MAX_ARRAY_BYTES
from mgbo_hash.codes.distances import BLOCK_DISTANCES, KERNELS, numpy_seconds, wide, word_distances
from mgbo_hash.neighbors.filters import RowFilter
from mgbo_hash.neighbors.hamming.radius import planning
from mgbo_hash.neighbors.hamming.radius.matches import MATCH_BYTES, Collector, Matches, Pairs
from mgbo_hash.neighbors.hamming.radius.tables import DistinctCodes, Tables

# A scan takes this many queries at a time, so that each tile of codes is read once for all.
SCAN_QUERIES = 64
# The number of matches is first estimated from all pairs of this many queries and codes.
TRIAL_QUERIES = 512
TRIAL_CODES = 4096
# Planning takes about this long beside one table, and is wasted if the scan wins.
PLANNING_SECONDS = 5e-3
# So it is tried only if the scan takes this many times as long as those two.
PLANNING_RATIO = 10
# Estimates are rough, so tables must seem this many times quicker than the scan.
MARGIN = 1.5
# Tables are kept once earlier searches have taken this many times as long as building them.
REPAYMENT = 2
# A kept table takes 8 bytes a code. This many bound the memory, and serve a radius of up to 31.
MAX_KEPT_TABLES = 32


class KeptTables(NamedTuple):
    """Tables of an index's first rows, removed ones too, for any radius up to theirs."""

    radius: int
    codes: DistinctCodes
    tables: Tables


@dataclass
class TableCache:
    """It serves all states whose codes are of one lineage, and so begin with the same rows."""

    kept: KeptTables | None = None
    # Of the searches since tables were last built or found useless, the part that they could save.
    seconds_spent: float = 0.0


class Search(NamedTuple):
    """One radius search among (n_rows, n_words) codes."""

    words: np.ndarray
    row_filter: RowFilter
    queries: np.ndarray  # (n_queries, n_words)
    radius: int
    # If the queries are indexed codes, the row of each. A query never matches its own row.
    own_rows: np.ndarray | None
    collector: Collector

    def add(self, pairs: Pairs) -> None:
        """Keep the pairs of a query's place and an allowed row."""
        if self.own_rows is not None:
            pairs = pairs._replace(queries=self.own_rows[pairs.queries])
            pairs = pairs.take(pairs.queries != pairs.rows)
        self.collector.add(pairs)


def search_queries(
    words: np.ndarray,
    row_filter: RowFilter,
    queries: np.ndarray,
    radius: int,
    cache: TableCache,
    *,
    by_distance: bool,
) -> Matches:
    """The allowed rows within the radius of each of (n, n_words) queries."""
    collector = Collector(len(queries), len(words), radius, by_distance=by_distance)
    search = Search(words, row_filter, queries, radius, None, collector)
    _check_room(search)
    _keep_tables_if_repaid(search, cache)
    kept = cache.kept
    if kept is not None and _search_kept_tables(search, kept):
        later_rows = _allowed_rows(search, first=len(kept.codes.members))
        cache.seconds_spent += _search_rows(search, later_rows)
    else:
        cache.seconds_spent += _search_rows(search, _allowed_rows(search))
    return collector.finish()


def search_own_rows(
    words: np.ndarray,
    row_filter: RowFilter,
    own_rows: np.ndarray,
    radius: int,
    *,
    by_distance: bool,
) -> Matches:
    """The same for some indexed rows as queries. The other rows get empty lists."""
    collector = Collector(len(words), len(words), radius, by_distance=by_distance)
    queries = words if len(own_rows) == len(words) else words.take(own_rows, axis=0)
    search = Search(words, row_filter, queries, radius, own_rows, collector)
    _check_room(search)
    _search_rows(search, _allowed_rows(search))
    return collector.finish()


def _allowed_rows(search: Search, first: int = 0) -> np.ndarray | range:
    allowed = search.row_filter.allowed
    if not len(allowed):
        return range(first, len(search.words))
    return first + np.flatnonzero(allowed[first:])


def _check_room(search: Search) -> None:
    """Refuse at once a search that a sample shows to have far too many matches."""
    n_pairs = len(search.queries) * search.row_filter.n_allowed
    if MATCH_BYTES * n_pairs > MAX_ARRAY_BYTES:
        rng = np.random.default_rng(0)
        queries = rng.choice(search.queries, TRIAL_QUERIES)
        allowed = _allowed_rows(search)
        rows = [allowed[place] for place in rng.integers(len(allowed), size=TRIAL_CODES)]
        fraction = np.mean(word_distances(queries, search.words[rows]) <= search.radius)
        search.collector.check_room_for(int(n_pairs * fraction))


def _search_rows(search: Search, rows: np.ndarray | range) -> float:
    """Search some allowed rows, by a scan or by new tables. Returns the estimated seconds."""
    if isinstance(rows, range):
        words = search.words[rows.start : rows.stop]
    else:
        words = search.words.take(rows, axis=0)
    n_queries, n_words = search.queries.shape
    seconds = planning.scan_seconds(n_queries * len(words), n_words)

    to_plan = PLANNING_SECONDS + planning.table_seconds(len(words), n_words)
    if seconds > PLANNING_RATIO * to_plan:
        codes = DistinctCodes.of(wide(words))
        codes = codes._replace(members=_numbered(codes.members, rows))
        # The queries are the allowed rows themselves, so each pair need be found only once.
        is_symmetric = search.own_rows is not None and len(search.own_rows) == len(rows)
        queries = None if is_symmetric else wide(search.queries)
        plan = planning.best_plan(codes.words, queries, search.radius, seconds / MARGIN)
        if plan is not None:
            _search_new_tables(search, codes, queries, plan.masks)
            return plan.seconds
    _scan(search, words, rows)
    return seconds


def _numbered(places: np.ndarray, rows: np.ndarray | range) -> np.ndarray:
    """``rows[places]``."""
    return places + rows.start if isinstance(rows, range) else rows[places]


def _scan(search: Search, words: np.ndarray, rows: np.ndarray | range) -> None:
    """Compare every query with the codes of some rows."""
    KERNELS.for_job(numpy_seconds(len(search.queries), words))
    query_blocks = row_blocks(len(search.queries), SCAN_QUERIES)
    tile_size = BLOCK_DISTANCES // 4 // int(np.clip(len(search.queries), 1, SCAN_QUERIES))
    tiles = row_blocks(len(words), tile_size)

    def compare(number: int) -> None:
        block = query_blocks[number // len(tiles)]
        tile = tiles[number % len(tiles)]
        distances = word_distances(search.queries[block], words[tile])
        near = np.flatnonzero(distances <= search.radius)
        if len(near):
            queries, places = np.divmod(near, distances.shape[1])
            found = _numbered(tile.start + places, rows)
            search.add(Pairs(block.start + queries, found, distances.ravel()[near]))

    map_blocks(compare, range(len(query_blocks) * len(tiles)))


def _search_new_tables(
    search: Search, codes: DistinctCodes, queries: np.ndarray | None, masks: np.ndarray
) -> None:
    """Build each table, use it and drop it. With no queries, the codes search each other."""

    def search_table(number: int) -> None:
        table = Tables.build(codes.words, masks, [number])
        if queries is None:
            for pairs in table.pairs_within(search.radius, codes.words, table.own_buckets()):
                for between_rows in _between_rows(search, codes, pairs):
                    search.collector.add(between_rows)
                    search.collector.add(between_rows.swapped())
        else:
            for pairs in table.pairs_within(search.radius, queries, table.buckets_of(queries)):
                _add_rows(search, codes, pairs)

    if queries is None:
        repeated = np.flatnonzero(np.diff(codes.starts) > 1)
        for pairs in _between_rows(search, codes, Pairs(repeated, repeated, 0 * repeated)):
            search.collector.add(pairs.take(pairs.queries != pairs.rows))
    map_blocks(search_table, range(len(masks)))


def _add_rows(search: Search, codes: DistinctCodes, pairs: Pairs) -> None:
    """From pairs of a query and a distinct code, keep those of the query and the code's rows."""
    search.collector.check_room_for(int(codes.sizes(pairs.rows).sum()))
    for with_rows in codes.expanded(pairs):
        search.add(with_rows)


def _between_rows(search: Search, codes: DistinctCodes, pairs: Pairs) -> Iterator[Pairs]:
    """From pairs of distinct codes, those of their rows."""
    search.collector.check_room_for(int(codes.sizes(pairs.queries) @ codes.sizes(pairs.rows)))
    for code_and_row in codes.expanded(pairs):
        yield from codes.expanded(code_and_row.swapped())


def _keep_tables_if_repaid(search: Search, cache: TableCache) -> None:
    """Build tables of all rows, if the searches so far would have been quicker with them."""
    n_rows, n_words = search.words.shape
    n_tables = search.radius + 1
    to_build = PLANNING_SECONDS + (n_tables + 1) * planning.table_seconds(n_rows, n_words)
    if cache.seconds_spent < REPAYMENT * to_build or n_tables > MAX_KEPT_TABLES:
        return
    # If they prove useless, the next try is much later.
    seconds_spent = cache.seconds_spent
    cache.seconds_spent = -PLANNING_RATIO * to_build

    # The indexed codes stand in for as many queries as have been scanned for.
    n_queries = max(int(seconds_spent / planning.scan_seconds(n_rows, n_words)), 1)
    codes = DistinctCodes.of(wide(search.words))
    queries = np.random.default_rng(0).choice(codes.words, min(n_queries, n_rows))
    max_seconds = min(seconds_spent, planning.scan_seconds(len(queries) * n_rows, n_words))
    plan = planning.best_plan(codes.words, queries, search.radius, max_seconds, MAX_KEPT_TABLES)
    if plan is not None:
        tables = Tables.build(codes.words, plan.masks, range(len(plan.masks)))
        cache.kept = KeptTables(search.radius, codes, tables)
        cache.seconds_spent = 0.0


def _search_kept_tables(search: Search, kept: KeptTables) -> bool:
    """Search the rows that the tables cover, and say so; unless that would not be the quickest."""
    n_rows, n_words = search.words.shape
    n_queries = len(search.queries)
    # Another thread may have built the tables for a later state, with rows that this one lacks.
    if search.radius > kept.radius or len(kept.codes.members) > n_rows:
        return False
    # For very many queries, new tables can be chosen to suit them.
    if n_queries == 0 or n_queries * len(kept.tables.masks) > n_rows:
        return False
    queries = wide(search.queries)
    buckets = kept.tables.buckets_of(queries)
    seconds = planning.candidate_seconds(buckets.sizes.sum(), n_words)
    if seconds > planning.scan_seconds(n_queries * search.row_filter.n_allowed, n_words):
        return False

    allowed = search.row_filter.allowed
    for pairs in kept.tables.pairs_within(search.radius, queries, buckets):
        codes = kept.codes
        if len(allowed):  # The tables hold the other rows too, and those may be very many.
            found, places = np.unique(pairs.rows, return_inverse=True)
            codes = codes.narrowed(found, allowed)
            pairs = pairs._replace(rows=places)
        _add_rows(search, codes, pairs)
    return True
