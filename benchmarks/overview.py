"""The README's figure, from the saved supervised and unsupervised results."""

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.harness import DOCS, RESULTS, load
from benchmarks.scoring import BITS, DATA_SETS, style

LABELS = {
    "SupervisedDiscreteHashing": "SupervisedDiscreteHashing",
    "SDH": "SDH (labels)",
    "SpectralHashing, anchors": "SpectralHashing",
    "DGH": "DGH, on the same kind of graph",
    "ITQ": "ITQ",
    "faiss ITQ": "faiss ITQ",
}


def main() -> None:
    supervised = load(RESULTS / "supervised.json")
    as_published = supervised[supervised.hash.isin(["own", "RBF, codes"])]
    frame = pd.concat([as_published, load(RESULTS / "unsupervised.json")])
    figure = Figure((9, 4.2), layout="constrained")
    for ax, name in zip(figure.subplots(1, 2), DATA_SETS, strict=True):
        for number, (method, label) in enumerate(LABELS.items()):
            rows = frame[(frame.data == name) & (frame.method == method)]
            ax.plot(rows.bits, rows["map"], label=label, **style(number))
        ax.set(title=name, xlabel="Bits", ylabel="MAP", xticks=BITS)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(DOCS / "figures" / "overview.png", dpi=100)


if __name__ == "__main__":
    main()
