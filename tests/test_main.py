import re
import subprocess
import sys

import pytest


@pytest.mark.slow
def test_the_demo_prints_a_row_for_each_estimator():
    output = subprocess.check_output(
        [sys.executable, "-W", "error::UserWarning", "-m", "mgbo_hash"], text=True
    )
    plain, reranked = map(float, re.findall(r"([\d.]+)%", output))
    assert re.search(r"\d+ of \d+ cells", output) and 70 < plain < 95 < reranked
    spectral, supervised = (line.split() for line in output.splitlines()[-2:])
    assert (spectral[0], supervised[0]) == ("SpectralHashing", "SupervisedDiscreteHashing")
    assert 0.75 < float(spectral[3]) < 0.95 < float(supervised[3])
    assert spectral[-1] == supervised[-1] == "4"
