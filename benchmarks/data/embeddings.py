"""WordNet's definitions and BANKING77's questions, as sentence embeddings."""

import csv
from pathlib import Path

import numpy as np

from benchmarks.data.cache import cache

MODEL = "Xenova/all-MiniLM-L6-v2"
WORDNET = Path("/usr/share/wordnet")  # where the Debian package wordnet-base puts it
BATCH = 64
MAX_TOKENS = 256  # the model's own limit for a sentence


def wordnet(folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """117,659 definitions, labelled by WordNet's 45 broad categories.

    The four ``data.*`` files come from the folder if it has them, or else from wordnet-base.
    """
    source = folder if folder is not None and (folder / "data.noun").exists() else WORDNET
    if not (source / "data.noun").exists():
        raise SystemExit("Install wordnet-base, or put WordNet 3.0's data.* files in --data.")
    lines = [
        line
        for part in ("noun", "verb", "adj", "adv")
        for line in (source / f"data.{part}").read_text().splitlines()
        if not line.startswith(" ")  # the licence
    ]
    definitions = [line.split("|", 1)[1].split(";")[0].strip() for line in lines]
    return embed(definitions), np.array([int(line.split()[1]) for line in lines])


def banking77(folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """13,083 customer questions with 77 intents, from ``banking77.csv`` in the folder."""
    if folder is None or not (folder / "banking77.csv").exists():
        raise SystemExit("Pass --data a folder that holds banking77.csv: see docs/benchmarks.md.")
    with open(folder / "banking77.csv", newline="", encoding="utf-8") as file:
        texts, intents = zip(
            *((r["text"], r["category"]) for r in csv.DictReader(file)), strict=True
        )
    return embed(list(texts)), np.unique(intents, return_inverse=True)[1]


@cache
def embed(texts: list[str]) -> np.ndarray:
    """The mean of each text's token vectors, at unit length."""
    from huggingface_hub import hf_hub_download
    from onnxruntime import InferenceSession
    from tokenizers import Tokenizer

    model = InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.enable_truncation(MAX_TOKENS)
    tokens = [encoding.ids for encoding in tokenizer.encode_batch(texts)]
    lengths = np.array([len(ids) for ids in tokens])
    X = np.empty((len(texts), 384), dtype=np.float32)
    for length in np.unique(lengths):  # texts of one length need no padding
        members = np.flatnonzero(lengths == length)
        for batch in np.array_split(members, -(-len(members) // BATCH)):
            ids = np.array([tokens[i] for i in batch])
            inputs = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
            X[batch] = model.run(None, inputs)[0].mean(axis=1)
    return X / np.linalg.norm(X, axis=1, keepdims=True)
