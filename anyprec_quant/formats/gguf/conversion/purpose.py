"""What a model is for: to write text, to embed it, or to score a document for a query.

config.json does not tell, since most embedders and rerankers keep their language model's class.
sentence-transformers' files do, in a list of the modules that a text passes through. In
GGUF, the purpose becomes a type of pooling and the small matrices after it.
"""

import re
import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gguf import Keys, PoolingType

from anyprec_quant.errors import AnyprecError, check_integer
from anyprec_quant.files.documents import read_json, read_json_list, stays_inside
from anyprec_quant.files.folder import CONFIG, SINGLE_SHARD
from anyprec_quant.files.tensorfile import WEIGHT_DTYPES, read_header
from anyprec_quant.formats.gguf.contents import (
    GgufFloats,
    Metadata,
    SourceFloats,
    SourceRows,
    boolean,
    strings,
    uint32,
)
from anyprec_quant.source.kinds import MODULES, read_pooling
from anyprec_quant.source.origin import Origin
from anyprec_quant.source.readme import read_card
from anyprec_quant.source.source import Source

from .config_values import CLASSIFIER, OWN_FORMAT, Settings, class_names

_LIBRARY = "sentence_transformers."
# llama.cpp normalizes when it is asked for a vector, and dropout is only for training.
_WITHOUT_EFFECT = ("Normalize", "Dropout")
_POOLINGS = {"cls": PoolingType.CLS, "mean": PoolingType.MEAN, "lasttoken": PoolingType.LAST}
_QWEN3_RERANKER = re.compile(r"\S*qwen3-reranker-\d", re.IGNORECASE)
_SCORES = "cls.output.weight"
_DENSE_NAMES = ("dense_2", "dense_3")
# sentence-transformers' settings of a Dense module: the default, and what llama.cpp computes.
_PLAIN_DENSE = {
    "bias": (True, False),
    "activation_function": ("Tanh", "torch.nn.modules.linear.Identity"),
    "use_residual": (False, False),
    "module_input_name": ("sentence_embedding", "sentence_embedding"),
    "module_output_name": ("sentence_embedding", "sentence_embedding"),
}
# By architecture, pooling and `is_causal`. For others, Ollama ignores one of those or crashes.
_RIGHT_IN_OLLAMA = {
    ("gemma-embedding", PoolingType.MEAN, True),
    ("gemma-embedding", PoolingType.MEAN, False),
    ("llama", PoolingType.LAST, True),
    ("qwen3", PoolingType.LAST, True),
    ("qwen3", PoolingType.MEAN, True),
}


@dataclass(frozen=True)
class Task:
    """What becomes of a model's last hidden states. By default, they predict the next token."""

    pooling: PoolingType | None = None
    """How a text's states become one vector, or with RANK, one score."""
    dense: tuple[Path, ...] = ()
    """The folders of the linear layers that an embedder's vector then passes through."""
    answers: tuple[int, ...] = ()
    """The tokens for yes and perhaps no, if a reranker scores by their logits."""
    prompt: str = ""
    """What is put before every text."""
    template_options: dict[str, Any] | None = field(default=None, hash=False)
    """The chat template's arguments. None if texts do not go through it."""
    is_qwen3_reranker: bool = False
    """Whether its name says so. That tells its prompt, which its files may not."""

    @property
    def writes_text(self) -> bool:
        return self.pooling is None

    @property
    def ranks(self) -> bool:
        return self.pooling == PoolingType.RANK


class _Module(NamedTuple):
    kind: str
    """Its class, such as Pooling."""
    folder: Path

    def settings(self) -> dict[str, Any]:
        return read_json(self.folder / "config.json")


def read_task(source: Source) -> Task:
    """Find what a model is for. Refuses a step that llama.cpp has in no architecture."""
    folder = source.folder
    is_classifier = any(name.endswith(CLASSIFIER) for name in class_names(source.config))
    card = read_card(folder)
    labels = card.labels()
    origin = Origin.of_snapshot(folder)
    titles = [line.removeprefix("# ") for line in card.body.split("\n") if line.startswith("# ")]
    names = [origin.repo if origin else folder.name, labels.get("base_model", ""), *titles]
    is_qwen3 = source.config.get("model_type") == "qwen3"
    is_qwen3_reranker = is_qwen3 and any(map(_QWEN3_RERANKER.match, names))
    if (folder / MODULES).exists():
        task = _from_modules(folder, is_classifier)
    elif is_classifier:
        task = Task(PoolingType.RANK, template_options={})
    elif is_qwen3_reranker or labels.get("pipeline_tag") == "text-ranking":
        task = Task(PoolingType.RANK, answers=_yes_and_no(folder), template_options={})
    else:
        return Task()
    _refuse_own_code(source.config)
    return replace(task, is_qwen3_reranker=is_qwen3_reranker)


def _from_modules(folder: Path, is_classifier: bool) -> Task:
    modules = [module for module in _modules(folder) if module.kind not in _WITHOUT_EFFECT]
    model = _optional_json(folder / "config_sentence_transformers.json")
    prompts = _part(model, "prompts")
    match [module.kind for module in modules]:
        case ["Transformer"] if is_classifier:
            task = Task(PoolingType.RANK)
        case ["Transformer", "LogitScore"]:
            task = Task(PoolingType.RANK, answers=_answers(modules[1]))
        case ["Transformer", "Pooling", *rest] if set(rest) <= {"Dense"}:
            pooling = _pooling(folder, modules[1], any(prompts.values()))
            task = Task(pooling, dense=tuple(module.folder for module in modules[2:]))
        case kinds:
            raise AnyprecError(
                f"llama.cpp cannot run the modules in {folder / MODULES}: "
                f"{', '.join(kinds)[:200] or 'there are none'}.",
                OWN_FORMAT,
            )
    if model.get("truncate_dim"):
        raise Settings(model).unsupported("truncate_dim", "llama.cpp gives whole vectors")
    prompt = prompts.get(str(model.get("default_prompt_name"))) or ""
    return replace(task, prompt=str(prompt), template_options=_template_options(folder))


def _modules(folder: Path) -> list[_Module]:
    modules = []
    for entry in read_json_list(folder / MODULES):
        kind, path = (
            entry.get(key) if isinstance(entry, dict) else None for key in ("type", "path")
        )
        if not (isinstance(kind, str) and isinstance(path, str) and stays_inside(path)):
            raise AnyprecError(
                f"Each module in {folder / MODULES} needs a type, and a path in that folder. "
                "Download it again."
            )
        # Another library's Pooling may do anything, so it keeps its whole name.
        name = kind.rpartition(".")[2] if kind.startswith(_LIBRARY) else kind
        modules.append(_Module(name, folder / path))
    return modules


def _pooling(folder: Path, module: _Module, has_prompts: bool) -> PoolingType:
    settings = Settings(module.settings())
    mode = " and ".join(read_pooling(folder))
    if mode not in _POOLINGS:
        raise Settings({"pooling_mode": mode}).unsupported(
            "pooling_mode", f"llama.cpp has only {', '.join(_POOLINGS)}"
        )
    if has_prompts and mode != "lasttoken" and not settings.get("include_prompt", True):
        raise settings.unsupported("include_prompt", "llama.cpp pools the prompt's tokens too")
    return _POOLINGS[mode]


def _template_options(folder: Path) -> dict[str, Any] | None:
    transformer = _optional_json(folder / "sentence_bert_config.json")
    if transformer.get("do_lower_case"):
        raise Settings(transformer).unsupported("do_lower_case", "llama.cpp keeps a text's case")
    if "message" not in _part(transformer, "modality_config"):
        return None
    return _part(_part(transformer, "processing_kwargs"), "chat_template")


def _answers(module: _Module) -> tuple[int, ...]:
    settings = module.settings()
    keys = ["true_token_id"] + ["false_token_id"] * (settings.get("false_token_id") is not None)
    return tuple(check_integer(f"{key} of {module.folder}", settings.get(key), 0) for key in keys)


def _yes_and_no(folder: Path) -> tuple[int, ...]:
    """The answers that sentence-transformers takes where no module names them."""
    vocabulary = _part(_part(read_json(folder / "tokenizer.json"), "model"), "vocab")
    if not {"yes", "no"} <= vocabulary.keys():
        raise AnyprecError(
            "This model is named as a reranker, and has no tokens 'yes' and 'no' to score by. "
            "Save it with sentence-transformers' CrossEncoder, whose LogitScore names them."
        )
    return vocabulary["yes"], vocabulary["no"]


def _refuse_own_code(config: dict[str, Any]) -> None:
    """An embedder's own class often lifts the causal mask, of which no setting tells."""
    for key in _part(config, "auto_map").keys() & {"AutoModel", f"AutoModel{CLASSIFIER}"}:
        raise Settings({key: config["auto_map"][key]}).unsupported(
            key, "that is code of its own, which may compute otherwise than llama.cpp"
        )


def _optional_json(path: Path) -> dict[str, Any]:
    return read_json(path) if path.is_file() else {}


def _part(document: dict[str, Any], key: str) -> dict[str, Any]:
    """The object under `key`, or an empty one."""
    part = document.get(key)
    return part if isinstance(part, dict) else {}


class Pooling(NamedTuple):
    """The metadata and tensors of a model's pooling. The keys still have `{arch}` in them."""

    metadata: Metadata
    floats: tuple[GgufFloats, ...] = ()


def check_task(task: Task, architecture: str, settings: Settings) -> None:
    """Refuse a task that llama.cpp cannot do in this architecture."""
    if architecture == "gpt-oss" and not task.writes_text:
        raise AnyprecError("llama.cpp's gpt-oss runs only as a language model.", OWN_FORMAT)
    if task.ranks and architecture != "qwen3":
        raise AnyprecError(
            f"This model is a reranker or a classifier, and llama.cpp's {architecture} has "
            "no head that scores a text. Of our families, only Qwen3 has.",
            OWN_FORMAT,
        )
    if task.dense and (architecture != "gemma-embedding" or len(task.dense) != len(_DENSE_NAMES)):
        raise AnyprecError(
            "This embedder has Dense modules after its pooling, and llama.cpp runs only a pair of "
            "them, as in EmbeddingGemma.",
            OWN_FORMAT,
        )
    for key, value in (("is_causal", False), ("use_bidirectional_attention", True)):
        # With any other, llama-server reuses the states of an earlier text that began alike.
        if settings.get(key) == value and task.pooling not in (PoolingType.MEAN, PoolingType.CLS):
            raise settings.unsupported(
                key, "llama.cpp looks ahead only in an embedder that pools by mean or cls"
            )
    if task.ranks and not task.answers:
        if len(settings.get("id2label", {})) > 2:
            raise settings.unsupported("id2label", "llama-server gives only one score for a text")
        if len(settings.get("id2label", {})) == 2 and settings.get("problem_type") in (
            "regression",
            "multi_label_classification",
        ):
            raise settings.unsupported("problem_type", "llama.cpp takes a softmax over the labels")


def describe_embedder(task: Task, architecture: str, settings: Settings) -> Pooling:
    """Say how a text's states become its vector, and warn if Ollama would not follow that."""
    assert task.pooling is not None
    metadata = {Keys.LLM.POOLING_TYPE: uint32(task.pooling)}
    if not settings.get("is_causal", True):
        metadata[Keys.Attention.CAUSAL] = boolean(False)
    if (architecture, task.pooling, settings.get("is_causal", True)) not in _RIGHT_IN_OLLAMA:
        warnings.warn(
            "Ollama 0.24 does not give this kind of embedder's vectors. Serve the file with "
            "`llama-server --embeddings`.",
            stacklevel=1,
        )
    if not task.dense:
        return Pooling(metadata)
    floats = tuple(map(_dense, _DENSE_NAMES, task.dense))
    hidden = settings.count("hidden_size")
    widening, narrowing = (layer.shape for layer in floats)
    if widening[1] != hidden or narrowing != widening[::-1]:
        raise AnyprecError(
            f"This embedder's Dense modules have the shapes {list(widening)} and "
            f"{list(narrowing)}, and llama.cpp's lead from {hidden} dimensions back to as "
            "many.",
            OWN_FORMAT,
        )
    for name, layer in zip(_DENSE_NAMES, floats, strict=True):
        rows, columns = layer.shape
        metadata[Keys.LLM.DENSE_FEAT_IN_SIZE.replace("{dense}", name)] = uint32(columns)
        metadata[Keys.LLM.DENSE_FEAT_OUT_SIZE.replace("{dense}", name)] = uint32(rows)
    return Pooling(metadata, floats)


def describe_reranker(task: Task, settings: Settings, head: SourceRows) -> Pooling:
    """Describe how a reranker scores a text. `head` is the language head, or a classifier's.

    llama.cpp's score is the first of a softmax over two rows. So the row for "relevant" goes first,
    and a lone row is followed by zeros, which makes the softmax a sigmoid.
    """
    if task.answers:
        rows = [check_integer("An answer's token", i, 0, len(head) - 1) for i in task.answers]
        labels = ["yes", "no"]
    else:
        rows = list(reversed(range(len(head))))
        names = {int(row): str(name) for row, name in settings.get("id2label").items()}
        labels = [*(names[row] for row in rows), "other"][:2]
    shape = (2, head.values.matrix.columns)
    metadata = {
        Keys.LLM.POOLING_TYPE: uint32(PoolingType.RANK),
        Keys.Classifier.OUTPUT_LABELS: strings(labels),
    }
    return Pooling(metadata, (GgufFloats(_SCORES, shape, partial(_score_rows, head, rows)),))


def _score_rows(head: SourceRows, rows: list[int]) -> np.ndarray:
    values = np.zeros((2, head.values.matrix.columns), np.float32)
    for place, row in enumerate(rows):
        values[place] = head.read(row, row + 1)[0]
    return values


def _dense(name: str, folder: Path) -> GgufFloats:
    settings = Settings(read_json(folder / CONFIG))
    for key, (default, plain) in _PLAIN_DENSE.items():
        if (value := settings.get(key, default)) != plain:
            raise Settings({key: value}).unsupported(
                key, f"llama.cpp would run {folder.name} as a bare matrix"
            )
    weight = read_header(folder / SINGLE_SHARD).get("linear.weight")
    if weight is None or len(weight.shape) != 2 or weight.dtype not in WEIGHT_DTYPES.values():
        raise AnyprecError(f"{folder / SINGLE_SHARD} has no linear.weight. Download it again.")
    return GgufFloats(f"{name}.weight", weight.shape, SourceFloats(weight).read)
