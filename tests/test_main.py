import re
import subprocess
import sys

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("demo")]


@pytest.fixture(scope="module")
def output():
    command = [sys.executable, "-W", "error::UserWarning", "-m", "mgbo_hash"]
    return subprocess.check_output(command, text=True)


def figures(name, output):
    return [float(figure) for figure in re.findall(rf"{name} (\d\.\d+)", output)]


def test_each_query_finds_its_own_digit(output):
    searches = re.findall(r"a new (\d) finds (.*)", output)
    assert len(searches) == 3
    assert all(found.split() == [asked] * 8 for asked, found in searches)


def test_rho_and_gamma_move_map(output):
    scores = figures(r"rho \S+ +MAP", output)
    assert len(scores) == 6
    assert max(scores) - min(scores) > 0.3


def test_labels_raise_map_and_reranking_raises_recall(output):
    spectral, supervised = figures("Hashing: MAP", output)
    assert 0.75 < spectral < supervised
    assert output.count("0.0 and 0.0") == 2
    plain, reranked = figures("recall", output)
    assert 0.7 < plain < 0.95 < reranked
