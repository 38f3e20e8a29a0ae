"""WordNet's definitions and two sets of intents: as texts, sentence vectors and token vectors."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.data.cache import cache

MODEL = "Xenova/all-MiniLM-L6-v2"
WORDNET = Path("/usr/share/wordnet")  # where the Debian package wordnet-base puts it
BATCH = 64
MAX_TOKENS = 256  # the model's own limit for a sentence


def wordnet_texts(folder: Path | None) -> tuple[list[str], np.ndarray]:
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
    return definitions, np.array([int(line.split()[1]) for line in lines])


def intent_texts(folder: Path | None, file_name: str) -> tuple[list[str], np.ndarray]:
    """The texts of a CSV file in the folder, and their intents as numbers."""
    if folder is None or not (folder / file_name).exists():
        raise SystemExit(f"Pass --data a folder that holds {file_name}: see docs/benchmarks.md.")
    with open(folder / file_name, newline="", encoding="utf-8") as file:
        records = list(csv.DictReader(file))
    texts = [record["text"] for record in records]
    intents = [record["category"] for record in records]
    return texts, np.unique(intents, return_inverse=True)[1]


def banking77_texts(folder: Path | None) -> tuple[list[str], np.ndarray]:
    """13,083 customer questions with 77 intents."""
    return intent_texts(folder, "banking77.csv")


def wordnet(folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """The sentence embeddings of `wordnet_texts`, and their labels."""
    texts, labels = wordnet_texts(folder)
    return embed(texts), labels


def banking77(folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """The sentence embeddings of `banking77_texts`, and their labels."""
    texts, labels = banking77_texts(folder)
    return embed(texts), labels


def hwu64(folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """The sentence embeddings of 11,106 requests to a home assistant, and their 64 intents."""
    texts, labels = intent_texts(folder, "hwu64.csv")
    return embed(texts), labels


def both_intent_sets(folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """`banking77` and `hwu64` together: 141 intents."""
    X_bank, y_bank = banking77(folder)
    X_home, y_home = hwu64(folder)
    return np.vstack([X_bank, X_home]), np.append(y_bank, y_home + y_bank.max() + 1)


@cache
def embed(texts: list[str]) -> np.ndarray:
    """The mean of each text's token vectors, at unit length."""
    X = np.empty((len(texts), 384), dtype=np.float32)
    for batch, vectors in _token_vectors(texts):
        X[batch] = vectors.mean(axis=1)
    return X / np.linalg.norm(X, axis=1, keepdims=True)


@cache
def embed_tokens(texts: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The unit float16 vectors of all tokens but each text's first and last, and their texts."""
    parts, owners = [], []
    for batch, vectors in _token_vectors(texts):
        inner = vectors[:, 1:-1].reshape(-1, 384)
        parts.append((inner / np.linalg.norm(inner, axis=1, keepdims=True)).astype(np.float16))
        owners.append(np.repeat(batch, vectors.shape[1] - 2))
    return np.concatenate(parts), np.concatenate(owners)


def _token_vectors(texts: list[str]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of the texts' numbers, each with the model's (text, token, 384) output."""
    from huggingface_hub import hf_hub_download
    from onnxruntime import InferenceSession
    from tokenizers import Tokenizer

    model = InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.no_padding()
    tokenizer.enable_truncation(MAX_TOKENS)
    tokens = [encoding.ids for encoding in tokenizer.encode_batch(texts)]
    lengths = np.array([len(ids) for ids in tokens])
    for length in np.unique(lengths):  # texts of one length need no padding
        members = np.flatnonzero(lengths == length)
        for batch in np.array_split(members, -(-len(members) // BATCH)):
            ids = np.array([tokens[i] for i in batch])
            inputs = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
            yield batch, model.run(None, inputs)[0]


def tokens(folder: Path | None, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Token vectors of WordNet's definitions; and 1,000 queries, from texts that are left out."""
    vectors, texts = embed_tokens(wordnet_texts(folder)[0])
    rng = np.random.default_rng(0)
    is_query = np.isin(texts, rng.choice(texts.max() + 1, 1000, replace=False))
    rows, queries = (rng.permutation(np.flatnonzero(mask)) for mask in (~is_query, is_query))
    return vectors[rows[:n_rows]].astype(np.float32), vectors[queries[:1000]].astype(np.float32)
