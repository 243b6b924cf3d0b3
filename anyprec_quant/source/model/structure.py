"""Find a text model's matrices by watching it run: its blocks' linear weights, and its tables.

A few tokens go through the model with its matmuls skipped, so that no matrix is read.
That shows which stacks of blocks text passes through (towers stay idle), which way round each
weight is multiplied, and which outputs go on to choose experts or to be attention's values.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from transformers.pytorch_utils import Conv1D

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.source.selection import REBUILT_BUFFER, Inventory
from anyprec_quant.source.source import Source
from anyprec_quant.source.values import same_values

from .conversions import Conversion, Link, is_named, link_channels
from .lazy import Use, aten
from .streaming import StreamedModel, missing_tensor

# So few that a choice among tokens is not mistaken for one among a matrix's outputs.
TRACED_TOKENS = 5
# A model is refused if more of its block weights than this are in no form that can be quantized.
MOST_LEFT_OUT = 0.1

CHOICES = (aten.topk, aten.argmax, aten.max, aten.sort, aten.gather)
SOFTMAXES = (aten._softmax, aten._safe_softmax)
SOFTMAX = "softmax"  # marks an activation, beside the names of weights
NOT_LINEAR = (nn.Embedding, nn.EmbeddingBag, nn.Conv1d, nn.Conv2d)


@dataclass(frozen=True)
class Structure:
    """The matrices to quantize, both as the model holds them and as the files do."""

    blocks: list[str]  # module names, in the model's order
    parameters: dict[str, Matrix]  # by parameter name
    matrices: dict[str, Matrix]  # by file tensor name
    links: list[Link]  # which rows of a file tensor are which rows of a parameter
    routers: set[str]  # the parameters that choose experts
    values: set[str]  # parameters that give attention its values, and not its keys too
    steps: list[str]  # the blocks as text enters them: one may come twice, or never
    last_steps: dict[str, int]  # for each parameter, the step after which it is used no more
    used_once: set[str]  # the 2D parameters that every pass multiplies by just once

    @property
    def size(self) -> int:
        """The number of weights in `matrices`."""
        return sum(matrix.size for matrix in self.matrices.values())

    @property
    def has_experts(self) -> bool:
        return bool(self.routers) or any(matrix.groups > 1 for matrix in self.parameters.values())

    def matrices_by_step(self) -> list[list[str]]:
        """Return, for each step, the names of the `matrices` that are last used in it."""
        last = dict.fromkeys(self.matrices, 0)
        for link in self.links:
            last[link.tensor] = max(last[link.tensor], self.last_steps[link.parameter])
        by_step: list[list[str]] = [[] for _ in range(max(len(self.steps), 1))]
        for name, step in last.items():
            by_step[step].append(name)
        return by_step


def stream_to_plan(source: Source, trust_remote_code: bool) -> StreamedModel:
    """Open a model on the CPU to trace its structure, even if its weights are not downloaded."""
    # A dry run on a Hub model downloads only the headers.
    hollow = not all(path.exists() for path in {t.path for t in source.tensors.values()})
    return StreamedModel(source, device="cpu", trust_remote_code=trust_remote_code, hollow=hollow)


def find_structure(streamed: StreamedModel) -> Structure:
    """Trace a streamed model, reading none of its matrices."""
    trace = _trace(streamed)
    blocks = list(_blocks(streamed.model, "", set(trace.transposed)))
    prefixes = tuple(f"{block}." for block in blocks)
    for name in sorted(streamed.missing):
        if name.startswith(prefixes) or name in streamed.matmuls.skipped:
            _refuse_experts_apart(streamed, name)
            raise missing_tensor(name)

    parameters = {}
    others = {}
    routers = trace.routers()
    full_precision = streamed.model._keep_in_fp32_modules_strict or ()
    # Experts for images lie the same way round as those for text that they are stored with.
    stacks: dict[Conversion | None, bool] = {
        streamed.conversions[name]: transposed
        for name, transposed in trace.transposed.items()
        if len(streamed.weights[name].shape) == 3 and name in streamed.conversions
    }
    for name, weight in streamed.weights.items():
        module = streamed.model.get_submodule(name.rpartition(".")[0])
        if name != weight.name or not name.startswith(prefixes) or isinstance(module, NOT_LINEAR):
            continue
        if name not in trace.transposed and name.rpartition(".")[2] in module._buffers:
            continue  # a mask or a table, not a weight
        # One output is a gate, as on a shared expert; one input is a scale.
        if name in routers or min(weight.shape[-2:]) == 1:
            continue
        if is_named(name, full_precision):
            continue
        transposed = trace.transposed.get(name, stacks.get(streamed.conversions.get(name)))
        if isinstance(module, nn.Linear | Conv1D) and name.endswith(".weight"):
            transposed = isinstance(module, Conv1D)  # known even if text never reaches it
        if transposed is None or len(weight.shape) > 3:
            others[name] = weight.shape.numel()
        else:
            parameters[name] = Matrix(tuple(weight.shape), transposed)

    matrices, links = _link(streamed, parameters)
    linked = {link.parameter for link in links}
    others |= {name: m.size for name, m in parameters.items() if name not in linked}
    _check_coverage(matrices, others, streamed.model.config.model_type)
    parameters = {name: matrix for name, matrix in parameters.items() if name in linked}
    steps, last_steps = _order(trace.events, blocks, parameters)
    uses = Counter([] if routers else trace.events)  # Other tokens may be routed otherwise.
    once = {name for name, m in parameters.items() if uses[name] == 1 and len(m.shape) == 2}
    values = trace.values - trace.keys
    return Structure(blocks, parameters, matrices, links, routers, values, steps, last_steps, once)


def _order(
    events: list[str], blocks: list[str], parameters: dict[str, Matrix]
) -> tuple[list[str], dict[str, int]]:
    """Return a `Structure`'s `steps` and `last_steps`, from the events of a trace."""
    steps: list[str] = []
    latest = {}
    is_block = set(blocks)
    for name in events:
        if name in is_block:
            steps.append(name)
        latest[name] = max(len(steps) - 1, 0)
    last_steps = {}
    for name in parameters:
        # An expert that the trace passed over may still be used whenever its block is.
        block = next(block for block in blocks if name.startswith(f"{block}."))
        last_steps[name] = max(latest.get(name, 0), latest.get(block, max(len(steps) - 1, 0)))
    return steps, last_steps


def _refuse_experts_apart(streamed: StreamedModel, missing: str) -> None:
    """Refuse experts that llm-compressor stored as separate layers, as in Llama 4's FP8 files."""
    if len(streamed.weights[missing].shape) != 3:
        return
    first_expert = ".".join([*missing.split(".")[-3:-1], "0."])
    apart = [name for name in streamed.source.tensors if first_expert in name]
    used = {tensor.name for c in set(streamed.conversions.values()) for tensor, _ in c.tensors}
    if apart and used.isdisjoint(apart):
        raise AnyprecError(
            f"The checkpoint holds its experts one by one, as in {apart[0]}, and transformers "
            f"cannot stack them into {missing}. Start from the full-precision model."
        )


def _link(
    streamed: StreamedModel, parameters: dict[str, Matrix]
) -> tuple[dict[str, Matrix], list[Link]]:
    matrices: dict[str, Matrix] = {}
    links = []
    for conversion in dict.fromkeys(streamed.conversions[name] for name in parameters):
        if conversion.first_parameter in parameters:
            found, new_links = link_channels(conversion, parameters, streamed.model.config)
            matrices |= found
            links += new_links
    return matrices, links


def _check_coverage(matrices: dict[str, Matrix], others: dict[str, int], model_type: str) -> None:
    covered = sum(matrix.size for matrix in matrices.values())
    left_out = sum(others.values())
    if left_out > MOST_LEFT_OUT * (covered + left_out):
        raise AnyprecError(
            f"{left_out / (covered + left_out):.0%} of this {model_type} model's block weights, "
            f"such as {max(others, key=others.__getitem__)}, are not matrices of output channels "
            "and would stay unquantized. This architecture is not supported."
        )
    if not matrices:
        raise AnyprecError(
            f"This {model_type} model has no blocks with linear weights. Check config.json."
        )


def _blocks(module: nn.Module, path: str, used: set[str]) -> Iterator[str]:
    """Yield the blocks: the members of the outermost lists of composite modules that text uses."""
    for name, child in module.named_children():
        if not any(parameter.startswith(f"{path}{name}.") for parameter in used):
            continue
        if not isinstance(child, nn.ModuleList):
            yield from _blocks(child, f"{path}{name}.", used)
        elif any(True for member in child.children() for _ in member.children()):
            yield from (f"{path}{name}.{index}" for index, _ in child.named_children())


class _Trace(TorchDispatchMode):
    """Marks each activation with the weights that last produced it, to see which ones route."""

    def __init__(self, streamed: StreamedModel) -> None:
        super().__init__()
        self.weights = streamed.weights
        self.transposed: dict[str, bool] = {}  # of every parameter that was multiplied
        self.events: list[str] = []  # each member of a list entered, and each parameter multiplied
        self.keys: set[str] = set()
        self.values: set[str] = set()
        self._stack_sizes = {w.shape[0] for w in self.weights.values() if len(w.shape) == 3}
        self._choosers: set[str] = set()
        self._readers: defaultdict[str, set[str]] = defaultdict(set)  # of each weight's outputs
        self._just_used: set[str] = set()

    def enter(self, module: str, *_: object) -> None:
        self.events.append(module)

    def observe(self, use: Use, inputs: torch.Tensor) -> None:
        self.transposed.setdefault(use.parameter, use.transposed)
        self._just_used.add(use.parameter)
        self.events.append(use.parameter)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._just_used = set()
        result = func(*args, **(kwargs or {}))
        origins = set().union(*map(_origins, tree_leaves(args)))
        self._note_attention(func, args)
        if func.overloadpacket in SOFTMAXES:
            origins = origins | {SOFTMAX}
        if func.overloadpacket in CHOICES and args[0].ndim > 1:
            options = args[0].shape[-1]
            # Gathering has many uses, so it counts only among as many options as there are experts.
            if func.overloadpacket is not aten.gather or options in self._stack_sizes:
                sources = _origins(args[0]) - {SOFTMAX}
                self._choosers |= {name for name in sources if self._scores(name, options)}
        # A matmul of two activations is attention, which counts as a reader of its own.
        elif self._just_used or func.overloadpacket is aten.bmm:
            for name in origins - {SOFTMAX}:
                self._readers[name] |= self._just_used or {"attention"}
            origins = self._just_used
        for output in tree_leaves(result):
            # A choice, once made, is no longer the output of the weights behind it.
            if isinstance(output, torch.Tensor) and output.is_floating_point():
                vars(output)["origins"] = origins
        return result

    def _note_attention(self, func: Any, args: Any) -> None:
        if "scaled_dot_product" in func.name():
            self.keys |= _origins(args[1])
            self.values |= _origins(args[2])
        elif func.overloadpacket is aten.bmm and not self._just_used:
            role = self.values if SOFTMAX in _origins(args[0]) else self.keys
            role |= _origins(args[1]) - {SOFTMAX}

    def routers(self) -> set[str]:
        """Return the weights whose outputs choose experts, and those that feed only these."""
        found = set(self._choosers)
        while more := {name for name, by in self._readers.items() if by <= found} - found:
            found |= more
        return found

    def _scores(self, name: str, options: int) -> bool:
        """Tell whether a weight has an output for each option, and perhaps for shared experts."""
        shape = self.weights[name].shape
        channels = shape[-1] if self.transposed[name] else shape[-2]
        return len(shape) == 2 and 1 < options <= channels <= 2 * options


def _origins(value: object) -> set[str]:
    return getattr(value, "origins", set())


def _trace(streamed: StreamedModel) -> _Trace:
    trace = _Trace(streamed)
    with ExitStack() as hooks:
        for path, members in streamed.model.named_modules():
            for index, member in members.named_children():
                if isinstance(members, nn.ModuleList):
                    note = partial(trace.enter, f"{path}.{index}")
                    hooks.enter_context(member.register_forward_pre_hook(note))
        with (
            torch.no_grad(),
            streamed.without_matmuls(),
            streamed.observed_by(trace.observe),
            trace,
        ):
            streamed.forward(torch.full((TRACED_TOKENS,), _plain_token(streamed.model.config)))
    return trace


def _plain_token(config: Any) -> int:
    """Return a token id that stands for no image, sound or padding."""
    settings = [config.to_dict(), config.get_text_config().to_dict()]
    special = [value for part in settings for key, value in part.items() if "token" in key]
    return next(token for token in range(1, len(special) + 2) if token not in special)


class TokenTable(NamedTuple):
    """One use of a tensor that has a row for each token."""

    tensor: str  # in the file. Of two copies of a tied table, it is the first.
    parameter: str
    module: Any
    matrix: Matrix
    is_head: bool


def find_tables(streamed: StreamedModel) -> list[TokenTable]:
    """Find the embeddings, the head, and any other table as long that text reads, as in Gemma 3n.

    `find_structure` must have traced the model.
    """
    model = streamed.model
    embeddings = None
    head = None
    with suppress(NotImplementedError, AttributeError):
        embeddings = model.get_input_embeddings()
        head = model.get_output_embeddings()
    tokens = getattr(embeddings, "num_embeddings", 0)
    ties = dict(model.all_tied_weights_keys)
    if streamed.source.config.get("tie_word_embeddings") is False:  # T5's class ties it anyway.
        ties.pop("lm_head.weight", None)
    tables: list[TokenTable] = []
    for path, module in sorted(model.named_modules(), key=lambda item: item[1] is head):
        is_head = module is head and isinstance(module, nn.Linear)
        is_long = (
            isinstance(module, nn.Embedding)
            and 0.99 * tokens <= module.num_embeddings <= 1.01 * tokens
        )
        weight = streamed.weights.get(f"{path}.weight")
        conversion = streamed.conversions.get(weight.name) if weight else None
        if not (is_head or is_long) or not weight or not conversion or conversion.converter:
            continue
        if not (is_head or module is embeddings or weight.name in streamed.matmuls.skipped):
            continue  # Text never reads it: it belongs to a vision or audio tower.
        stored = conversion.tensors[0][0]
        for earlier in tables:
            tied = len({ties.get(name, name) for name in (weight.name, earlier.parameter)}) == 1
            if tied and same_values(stored, streamed.source.tensors[earlier.tensor]):
                stored = streamed.source.tensors[earlier.tensor]
        tables.append(TokenTable(stored.name, weight.name, module, Matrix(stored.shape), is_head))
    return tables


def take_inventory(streamed: StreamedModel, blocks: dict[str, Matrix]) -> Inventory:
    """Sort out the tensors outside `blocks`: tables, heads, and tied, unused and precise ones."""
    model = streamed.model
    conversions = streamed.conversions
    tables = [table for table in find_tables(streamed) if table.tensor not in blocks]
    stored = {conversions[t.parameter].tensors[0][0].name: t.tensor for t in tables}
    tied_copies = {name: first for name, first in stored.items() if name not in stored.values()}
    used = {tensor.name: key for key, c in conversions.items() for tensor, _ in c.tensors}
    buffers = {name for name, _ in model.named_buffers()}
    rebuilt = {
        name
        for name in streamed.source.tensors.keys() - used.keys()
        if REBUILT_BUFFER.search(name) or {name, f"{model.base_model_prefix}.{name}"} & buffers
    }
    in_float32 = [*(model._keep_in_fp32_modules or ()), *(model._keep_in_fp32_modules_strict or ())]
    return Inventory(
        blocks,
        {table.tensor: table.matrix for table in tables},
        frozenset(table.tensor for table in tables if table.is_head),
        frozenset(tied_copies.keys() | rebuilt),
        precise=frozenset(
            n for n, key in used.items() if key in buffers or is_named(key, in_float32)
        ),
        tied_copies=tied_copies,
    )
