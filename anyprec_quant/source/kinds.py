"""The kinds of model that are quantized, and the measure of quality that suits each.

`model/harness.py` runs a model of each kind, and `quality/` scores it by its measure. An embedder
is known by the pooling that sentence-transformers lists for it.
"""

import re
from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Any

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import read_json, read_json_list, stays_inside

MODULES = "modules.json"
# Each mode, and the flag that older releases of sentence-transformers write for it.
_FLAGS = {
    "cls": "pooling_mode_cls_token",
    "max": "pooling_mode_max_tokens",
    "mean": "pooling_mode_mean_tokens",
    "mean_sqrt_len_tokens": "pooling_mode_mean_sqrt_len_tokens",
    "weightedmean": "pooling_mode_weightedmean_tokens",
    "lasttoken": "pooling_mode_lasttoken",
}
_GENERATORS = re.compile("CausalLM|LMHead|Generation|MTModel")
_RECIPE_KEY = "kind"


class Measure(StrEnum):
    """How a quantized model's outputs are compared with the original's."""

    KL = "kl"
    """The KL divergence of the next token's probabilities."""
    COSINE = "cosine"
    """The cosine between the pooled vectors."""
    LABELS = "labels"
    """How often the label is the same, and how far its scores have moved."""


class Kind(StrEnum):
    """A kind of model, defined by its inputs and outputs."""

    CAUSAL = "causal"
    TEXT_TO_TEXT = "text-to-text"
    SPEECH_TO_TEXT = "speech-to-text"
    EMBEDDER = "embedder"
    CLASSIFIER = "classifier"
    """Any other head on a text model, such as a reranker's or a tagger's."""
    UNKNOWN = "unknown"
    """A model that could not be run, so that its matrices were guessed from their names."""

    @property
    def measure(self) -> Measure | None:
        return _TRAITS[self][1]

    @property
    def noun(self) -> str:
        """Its name in a sentence, with the article."""
        return _TRAITS[self][0]

    @property
    def test_window(self) -> int | None:
        """The tokens in one input from a built-in test text, or None for as many as are wanted.

        A vector or a label sums up a whole input, so a fair figure takes many short ones.
        """
        return _TRAITS[self][2]

    @property
    def predicts_tokens(self) -> bool:
        return self.measure is Measure.KL

    def to_recipe(self) -> dict[str, str]:
        """Return the entries of a checkpoint's recipe from which `recorded_kind` reads it."""
        return {} if self is Kind.CAUSAL else {_RECIPE_KEY: self.value}


_TRAITS: dict[Kind, tuple[str, Measure | None, int | None]] = {
    Kind.CAUSAL: ("a causal language model", Measure.KL, None),
    Kind.TEXT_TO_TEXT: ("an encoder-decoder", Measure.KL, 128),
    Kind.SPEECH_TO_TEXT: ("a speech recognizer", Measure.KL, None),
    Kind.EMBEDDER: ("an embedding model", Measure.COSINE, 32),
    Kind.CLASSIFIER: ("a classifier", Measure.LABELS, 32),
    Kind.UNKNOWN: ("a model that cannot be run on text or speech", None, None),
}


def declared_kind(config: Mapping[str, Any], folder: Path | None = None) -> Kind:
    """Return the kind that config.json names, for when the model is not built."""
    if folder is not None and read_pooling(folder):
        return Kind.EMBEDDER
    names = str(config.get("architectures") or "CausalLM")
    if _GENERATORS.search(names):
        return Kind.TEXT_TO_TEXT if config.get("is_encoder_decoder") else Kind.CAUSAL
    return Kind.CLASSIFIER if re.search("For[A-Z]", names) else Kind.EMBEDDER


def recorded_kind(recipe: Mapping[str, Any], config: Mapping[str, Any]) -> Kind:
    """Return a checkpoint's kind: the one that `quantize` found, or else the one declared."""
    return next((kind for kind in Kind if kind == recipe.get(_RECIPE_KEY)), declared_kind(config))


def read_pooling(folder: Path) -> list[str]:
    """Return the pooling modes, whose vectors are concatenated, or [] if modules.json has none."""
    listing = folder / MODULES
    for module in read_json_list(listing) if listing.is_file() else []:
        if isinstance(module, dict) and str(module.get("type")).endswith(".Pooling"):
            if not stays_inside(path := str(module.get("path"))):
                raise AnyprecError(f"A module in {listing} lies outside that folder. Correct it.")
            return _read_modes(folder / path / "config.json")
    return []


def _read_modes(path: Path) -> list[str]:
    settings = read_json(path) if path.is_file() else {}
    flagged = [mode for mode, flag in _FLAGS.items() if settings.get(flag)]
    given = settings.get("pooling_mode") or flagged or "mean"
    modes = [str(mode) for mode in (given if isinstance(given, list) else [given])]
    if not set(modes) <= _FLAGS.keys():
        raise AnyprecError(
            f"The pooling_mode in {path} is not among {', '.join(_FLAGS)}. Correct it."
        )
    return modes
