"""The pages of the manual, and a script that runs the examples of one: ``pages.py PAGE``."""

import doctest
import re
import subprocess
import sys
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text("utf-8")
    for path in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
    if path.parent.name != "generated"
}
DECIMAL = re.compile(r"-?\d+\.\d+")
# A fit depends on how the processor rounds, and its scores then move as they do between seeds.
SCORE_TOLERANCE = 0.05


def blocks(text):
    """The language and the code of each fenced block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def is_close(shown, printed):
    one_last_digit = 10.0 ** -len(shown.partition(".")[2])
    return abs(float(shown) - float(printed)) < 1.01 * max(SCORE_TOLERANCE, one_last_digit)


class TolerantChecker(doctest.OutputChecker):
    """Decimal numbers must be close to those shown, and all other output must be equal."""

    def check_output(self, want, got, optionflags):
        if DECIMAL.sub("#", want) != DECIMAL.sub("#", got):
            return False
        return all(map(is_close, DECIMAL.findall(want), DECIMAL.findall(got)))


def run_examples(text, runner):
    """Run the blocks in order, with one set of names. A warning fails, since no page shows it."""
    warnings.simplefilter("error", UserWarning)
    names = {"__name__": "__main__"}
    for language, code in blocks(text):
        if language == "python":
            exec(code, names)
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(code, names, "page", None, 0)
            runner.run(test, clear_globs=False)
            names = test.globs


def run_in_process(text, folder):
    """Run a page in a process of its own, with a folder for the files that it writes."""
    (folder / "page.md").write_text(text, "utf-8")
    command = [sys.executable, __file__, "page.md"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


if __name__ == "__main__":
    runner = doctest.DocTestRunner(TolerantChecker())
    run_examples(Path(sys.argv[1]).read_text("utf-8"), runner)
    sys.exit(runner.failures)
