import subprocess
import sys
from pathlib import Path

from benchmarks.__main__ import EXPERIMENTS

ROOT = Path(__file__).parents[2]


def benchmarks(*arguments):
    command = [sys.executable, "-m", "benchmarks", *arguments]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def test_every_experiment_is_listed_with_its_time():
    paths = ROOT.glob("benchmarks/experiments/**/*.py")
    names = {path.stem for path in paths if "def measure(" in path.read_text("utf-8")}
    lines = [line.split() for line in benchmarks().stdout.splitlines()]
    assert {words[0] for words in lines} == names
    assert [words[2] for words in lines] == ["min"] * len(EXPERIMENTS)


def test_an_unknown_name_is_answered_with_the_known_ones():
    assert "headline" in benchmarks("nothing").stderr
