"""Find the base model's tensor for each of an adapter's, and merge the two, from the headers.

An adapter names the modules of the model as transformers built it for the trainer. The files may
name them otherwise, and may keep apart the experts that the model stacks.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.folder import natural_order
from anyprec_quant.files.tensorfile import WEIGHT_DTYPES, StoredTensor, read_header
from anyprec_quant.source.adapter import ADAPTER_WEIGHTS, Adapter
from anyprec_quant.source.kinds import Kind, declared_kind
from anyprec_quant.source.schemes import CONV1D_TYPES
from anyprec_quant.source.values import same_values

from .merged_tensor import MergedTensor, TrainedRows, Update

_HEAD = "lm_head.weight"
_EMBEDDINGS = re.compile(r"(.*\.)?(embed_tokens|embed_in|wte|(word|tok)_embeddings|shared)\.weight")
_CONV1D_LAYERS = ("c_attn", "q_attn", "c_proj", "c_fc")
# The prefix is missing where transformers, and not PEFT, saved the adapter.
_PREFIX = "base_model.model."
_FACTOR = re.compile(r"(.+)\.lora_(A|B|embedding_A|embedding_B|magnitude_vector)(\.weight)?")
_TOKENS = re.compile(r"(.+)\.token_adapter\.trainable_tokens_delta")
# What PEFT puts in the names of the tensors that it wraps.
_WRAPPERS = re.compile(r"\.(token_adapter|base_layer|original_module|modules_to_save)(?=\.|$)")
# Classes of one model, and releases of transformers, differ in these parts of a name.
_CONTAINERS = ("model", "language_model", "text_model", "vision_model", "transformer", "backbone")
_SYNONYMS = {
    "block_sparse_moe": "mlp",
    "embed_out": "lm_head",
    r"(experts\.\d+)\.w1": r"\1.gate_proj",
    r"(experts\.\d+)\.w2": r"\1.down_proj",
    r"(experts\.\d+)\.w3": r"\1.up_proj",
    r"input_linear\.weight": "experts.gate_up_proj",
    r"output_linear\.weight": "experts.down_proj",
    r"router\.layer": "router",
}
# The matrices of each expert that transformers joins, in their order, to make a stacked parameter.
_STACKS = {
    "gate_up_proj": ("gate_proj", "up_proj"),
    "up_proj": ("up_proj",),
    "down_proj": ("down_proj",),
}

Factors = dict[str, StoredTensor]  # One LoRA's "A", "B" and so on.


class _Stack(NamedTuple):
    """A parameter that holds every expert's matrix, and the stored tensors that make it."""

    name: str
    shape: tuple[int, ...]
    pieces: list[tuple[str, int, int]]
    """Each stored tensor's name, with its first expert and its first row in the stack."""


def merge_adapter(
    adapter: Adapter, config: dict[str, Any], tensors: Mapping[str, StoredTensor]
) -> tuple[dict[str, Any], dict[str, StoredTensor]]:
    """Return the config and the tensors of the fine-tuned model, given those of its base."""
    whole: dict[str, StoredTensor] = {}
    factors: dict[str, Factors] = defaultdict(dict)
    tokens: dict[str, StoredTensor] = {}
    for key, tensor in read_header(adapter.folder / ADAPTER_WEIGHTS).items():
        key = key.removeprefix(_PREFIX)
        if match := _FACTOR.fullmatch(key):
            factors[match[1]][match[2]] = tensor
        elif match := _TOKENS.fullmatch(key):
            tokens[match[1]] = tensor
        else:
            whole[key] = tensor
    if not factors:
        raise AnyprecError(f"The adapter {adapter.name} holds no LoRA matrices. Save it again.")
    merger = _Merger(adapter, config, tensors)
    merger.replace_tensors(whole)
    merger.replace_tokens(tokens)
    merger.add_updates(factors)
    return merger.finish()


class _Merger:
    """The base's tensors while an adapter is applied to them.

    A tied head is taken for a tensor of its own, and is tied again if it ends up like the
    embeddings. Merging into one shared tensor would not give the model that was trained.
    """

    def __init__(
        self, adapter: Adapter, config: dict[str, Any], tensors: Mapping[str, StoredTensor]
    ) -> None:
        self.adapter = adapter
        self.config = config
        self.base = tensors
        self.tensors = dict(tensors)
        self.by_plain_name = defaultdict(list)
        for name in tensors:
            self.by_plain_name[self._plain_name(name)].append(name)
        self.embeddings = min(filter(_EMBEDDINGS.fullmatch, tensors), key=len, default="")
        self.head = self._find(_HEAD) or _HEAD
        if self.head in tensors:
            self.is_tied = config.get("tie_word_embeddings") is not False and self._tables_match()
        else:
            kind = declared_kind(config)
            self.is_tied = bool(self.embeddings) and kind in (Kind.CAUSAL, Kind.TEXT_TO_TEXT)
            if self.is_tied:
                self.tensors[self.head] = replace(tensors[self.embeddings], name=self.head)
                self.by_plain_name[_HEAD] = [_HEAD]

    def replace_tensors(self, saved: Mapping[str, StoredTensor]) -> None:
        """Take the tensors that the adapter holds whole: resized tables, and trained modules."""
        trained = {}
        for key, tensor in saved.items():
            plain = _WRAPPERS.sub("", key)
            name = self._require(plain)
            parents = (plain[: dot.start()] for dot in re.finditer(r"\.", plain))
            is_copy = any(self.adapter.lists("modules_to_save", parent) for parent in parents)
            if is_copy and ".original_module." not in key:
                trained[name] = tensor
            else:  # This is the weight that the adapter started from, at both ends of a tie.
                for end in self._tied_with(name):
                    self._replace(end, tensor)
        for name, tensor in trained.items():
            stays_tied = self.adapter.options.get("ensure_weight_tying")
            for end in self._tied_with(name) if stays_tied else [name]:
                self._replace(end, trained.get(end, tensor))

    def replace_tokens(self, saved: Mapping[str, StoredTensor]) -> None:
        """Take the rows of `trainable_token_indices`. A tied head follows the embeddings."""
        option = self.adapter.options.get("trainable_token_indices")
        changes = {}
        for module, values in saved.items():
            name = self._require(f"{module}.weight")
            tokens = option
            if isinstance(option, dict):
                tokens = next((own for end, own in option.items() if module.endswith(end)), None)
            if self.is_tied and name == self.head and (tokens is None or tokens is option):
                continue  # These are the embeddings' rows, saved a second time.
            rows, columns = self.tensors[name].shape[0], self.tensors[name].shape[1:]
            if not isinstance(tokens, list) or values.shape != (len(tokens), *columns):
                raise self._misfit(name)
            if not tokens or not all(type(token) is int and 0 <= token < rows for token in tokens):
                raise self._misfit(name)
            changes[name] = TrainedRows(tuple(tokens), values)
        if self.is_tied and self.embeddings in changes:
            changes.setdefault(self.head, changes[self.embeddings])
        for name, rows_of_tokens in changes.items():
            self._change(name, trained_rows=rows_of_tokens)

    def add_updates(self, factors: Mapping[str, Factors]) -> None:
        """Add each LoRA to its module's weight or, for `target_parameters`, to its experts."""
        on_stacks = []
        for key, own in factors.items():
            module = _WRAPPERS.sub("", key)
            if stacks := list(self._stacks(module)):
                on_stacks.append((stacks, own))
            else:
                self._add_to_matrix(module, own)
        self._add_to_stacks(on_stacks)

    def finish(self) -> tuple[dict[str, Any], dict[str, StoredTensor]]:
        """Return the config and the tensors, with the vocabulary's size and the tie settled."""
        config = self.config
        tables = [name for name in (self.embeddings, self.head) if name in self.tensors]
        original = {name: self.base.get(name) or self.base[self.embeddings] for name in tables}
        changed = [
            name for name in tables if self.tensors[name] != replace(original[name], name=name)
        ]
        if changed and config.get("is_encoder_decoder"):
            raise self.adapter.cannot_merge(f"trains {changed[0]} in an encoder-decoder")
        if any(self.tensors[name].shape != original[name].shape for name in changed):
            sizes = {self.tensors[name].shape[0] for name in tables}
            if len(sizes) > 1:
                raise self.adapter.cannot_merge(
                    "has added tokens, and holds their rows for only one of the embeddings and "
                    "the head"
                )
            config = _with_text_setting(config, "vocab_size", sizes.pop())
        if self.is_tied and changed and not self._tables_match():
            config = _with_text_setting(config, "tie_word_embeddings", False)
            config["tie_word_embeddings"] = False
        elif self.is_tied and self.head not in self.base:
            del self.tensors[self.head]
        return config, {
            name: self.tensors[name] for name in sorted(self.tensors, key=natural_order)
        }

    def _add_to_matrix(self, module: str, factors: Factors) -> None:
        name = self._require(f"{module}.weight")
        is_table = "embedding_A" in factors
        lora_a, lora_b = self._pair(name, factors, "embedding_" if is_table else "")
        # PEFT goes by the layer's class, and saves as fan_in_fan_out what the last layer needed.
        has_conv1d = self.config.get("model_type") in CONV1D_TYPES
        has_conv1d = has_conv1d or bool(self.adapter.options.get("fan_in_fan_out"))
        inputs_first = is_table or (has_conv1d and module.endswith(_CONV1D_LAYERS))
        shape = lora_b.shape[0], lora_a.shape[1]
        if self.tensors[name].shape != (shape[::-1] if inputs_first else shape):
            raise self._misfit(name)
        magnitudes = factors.get("magnitude_vector") if self._is_dora else None
        if self._is_dora and (magnitudes is None or magnitudes.shape != shape[:1]):
            raise self.adapter.cannot_merge(f"is a DoRA with no magnitudes that fit {name}")
        is_parameter = self.adapter.lists("target_parameters", f"{module}.weight")
        scale = self.adapter.scale(f"{module}.weight" if is_parameter else module, lora_a.shape[0])
        self._change(name, update=Update(lora_a, lora_b, scale, inputs_first, magnitudes))

    def _add_to_stacks(self, targets: list[tuple[list[_Stack], Factors]]) -> None:
        """Add LoRAs to stacked experts. Only its shape tells which of a module's stacks one is for.

        Which way round it goes depends on the model's class and on the release of PEFT. That is
        alike for all of an adapter's stacks, so one that is not square decides it.
        """
        matched = []
        ways = {False, True}
        for stacks, factors in targets:
            lora_a, lora_b = self._pair(stacks[0].name, factors)
            shape = lora_b.shape[0], lora_a.shape[1]
            fitting = [stack for stack in stacks if stack.shape[1:] in (shape, shape[::-1])]
            if len(fitting) != 1 or lora_a.shape[0] % fitting[0].shape[0]:
                raise self._misfit(stacks[0].name)
            [stack] = fitting
            ways &= {way for way in ways if stack.shape[1:] == (shape[::-1] if way else shape)}
            matched.append((stack, lora_a, lora_b))
        if matched and len(ways) != 1:
            raise self.adapter.cannot_merge(
                f"does not tell which way round it goes on the experts in {matched[0][0].name}"
            )
        for stack, lora_a, lora_b in matched:
            experts = stack.shape[0]
            scale = self.adapter.scale(stack.name, lora_a.shape[0] // experts)
            update = Update(lora_a, lora_b, scale, inputs_first=True in ways, experts=experts)
            for name, expert, row in stack.pieces:
                self._change(name, update=replace(update, first_expert=expert, first_row=row))

    def _stacks(self, module: str) -> Iterator[_Stack]:
        """Yield the stacks of experts in a module that are among the `target_parameters`."""
        for leaf, matrices in _STACKS.items():
            parameter = f"{module}.{leaf}"
            if not self.adapter.lists("target_parameters", parameter):
                continue
            if name := self._find(parameter):
                yield _Stack(parameter, self.tensors[name].shape, [(name, 0, 0)])
                continue
            pieces = []
            experts = 0
            while self._find(f"{module}.{experts}.{matrices[0]}.weight"):
                rows = 0
                for matrix in matrices:
                    name = self._require(f"{module}.{experts}.{matrix}.weight")
                    pieces.append((name, experts, rows))
                    rows += self.tensors[name].shape[0]
                experts += 1
            if pieces:
                columns = self.tensors[pieces[0][0]].shape[1:]
                yield _Stack(parameter, (experts, rows, *columns), pieces)

    @property
    def _is_dora(self) -> bool:
        return bool(self.adapter.options.get("use_dora"))

    def _pair(self, name: str, factors: Factors, kind: str = "") -> tuple[StoredTensor, ...]:
        """Return a LoRA's A and B, if they are matrices of floats with one rank."""
        pair = tuple(factors[key] for key in (f"{kind}A", f"{kind}B") if key in factors)
        are_matrices = all(len(t.shape) == 2 and t.size and _is_float(t) for t in pair)
        if len(pair) < 2 or not are_matrices or pair[0].shape[0] != pair[1].shape[1]:
            raise self.adapter.cannot_merge(f"has no pair of matrices for {name}")
        return pair

    def _replace(self, name: str, saved: StoredTensor) -> None:
        old = self.tensors[name]
        has_row_per_token = name in (self.embeddings, self.head, self._find("lm_head.bias"))
        fixed = slice(1 if has_row_per_token else 0, None)
        if saved.shape[fixed] != old.shape[fixed] or _is_float(saved) != _is_float(old):
            raise self._misfit(name)
        self.tensors[name] = replace(saved, name=name)
        if saved.dtype != old.dtype and len(saved.shape) == 2 and _is_float(saved):
            self.tensors[name] = MergedTensor.of(self.tensors[name], old.dtype)

    def _change(self, name: str, **changes: Any) -> None:
        old = self.tensors[name]
        if len(old.shape) < 2 or not _is_float(old):
            raise self._misfit(name)
        self.tensors[name] = MergedTensor.of(old, old.dtype, **changes)

    def _tied_with(self, name: str) -> list[str]:
        ends = [self.embeddings, self.head]
        return ends if self.is_tied and name in ends else [name]

    def _tables_match(self) -> bool:
        embeddings = self.tensors.get(self.embeddings)
        return embeddings is not None and _are_alike(embeddings, self.tensors[self.head])

    def _plain_name(self, name: str) -> str:
        """Return what is left of a name that is the same in the files and in every class."""
        for pattern, synonym in _SYNONYMS.items():
            name = re.sub(rf"\b{pattern}\b", synonym, name)
        containers = (*_CONTAINERS, self.config.get("model_type"))
        return ".".join(part for part in name.split(".") if part not in containers)

    def _find(self, name: str) -> str | None:
        """Return the stored name of one of the model's tensors, if just one tensor can be meant."""
        if name in self.tensors:
            return name
        found = self.by_plain_name.get(self._plain_name(name), [])
        return found[0] if len(found) == 1 else None

    def _require(self, name: str) -> str:
        if (found := self._find(name)) is None:
            raise self.adapter.cannot_merge(f"trains {name!a:.200}, which its base does not store")
        return found

    def _misfit(self, name: str) -> AnyprecError:
        return AnyprecError(
            f"The adapter {self.adapter.name} does not fit {name}. Check that it was trained on "
            "this base, and saved with its embeddings if tokens were added."
        )


def _is_float(tensor: StoredTensor) -> bool:
    return tensor.dtype in WEIGHT_DTYPES.values()


def _are_alike(one: StoredTensor, other: StoredTensor) -> bool:
    """Tell whether two tables are made alike, so that the base need not be downloaded to say."""
    if isinstance(one, MergedTensor) and isinstance(other, MergedTensor):
        changes = (one.update, one.trained_rows) == (other.update, other.trained_rows)
        return changes and _are_alike(one.base, other.base)
    if isinstance(one, MergedTensor) or isinstance(other, MergedTensor):
        return False
    if (one.path, one.offset) == (other.path, other.offset):
        return True
    return one.path.parent == other.path.parent and same_values(one, other)


def _with_text_setting(config: dict[str, Any], key: str, value: object) -> dict[str, Any]:
    """Return the config with a setting of its language model changed."""
    if not isinstance(config.get("text_config"), dict):
        return config | {key: value}
    outer = {key: value} if key in config else {}
    return config | outer | {"text_config": config["text_config"] | {key: value}}
