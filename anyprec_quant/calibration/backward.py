"""Backward passes that show each matmul's inputs beside the gradient of its outputs.

That pair is all that refinement and distillation need. The weights themselves take no gradient,
so they stay in their files, and memory goes to the windows' activations. Those are kept in 16 bits,
and in a file if there are too many. A loss is known only by its gradient at the logits, so that no
window's logits are kept.
"""

import contextlib
import ctypes
import io
import tempfile
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.source.model.example_inputs import has_decoder
from anyprec_quant.source.model.harness import LanguageHead, StopForward
from anyprec_quant.source.model.lazy import LazyTensor, Observer, Use
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import Structure

from .lockstep import Pass, run_in_step

# A token's share of the Hessian is its cost to this power. In theory it is 1, but that would let
# a few tokens of a short text take over.
TEMPERING = 0.7

_HALVED_FROM = 1 << 17  # values
_FILED_FROM = 1 << 14  # values
_TRIMMED_EVERY = 1 << 27  # bytes
_TRIMMED_FROM = 2 * 10**9  # bytes

# A function that returns a stashed tensor.
Saved = Callable[[], torch.Tensor]
# Takes the logits [tokens, vocabulary] of a span of a window, and that span, and returns the loss's
# gradient. A model with no language head gives all its own outputs instead.
LogitGradient = Callable[[Tensor, slice], Tensor]

# One matrix: a parameter's name, and the expert in it.
Layer = tuple[str, int]
# Takes a layer, its inputs [tokens, columns] and its outputs' gradient [tokens, channels].
Consumer = Callable[[Layer, torch.Tensor, torch.Tensor], None]


class Stash:
    """A store of tensors: in memory for the first `memory_bytes`, and after that in `file`."""

    def __init__(self, file: io.BufferedRandom | None = None, memory_bytes: int = 0) -> None:
        self._file = file
        self._room = memory_bytes
        self._untrimmed = 0

    def put(self, tensor: torch.Tensor) -> Saved:
        """Store a tensor as it is, and return a function that gives it back."""
        self._untrimmed += tensor.nbytes
        if self._untrimmed > _TRIMMED_EVERY:
            self._untrimmed = 0
            trim_heap()
        self._room -= tensor.nbytes
        if self._file is None or tensor.numel() < _FILED_FROM:
            return lambda: tensor
        template = torch.empty_like(tensor, device="meta")
        if self._room >= 0:
            # A view gets the layout that the file would give it, since rounding can depend on that.
            kept = tensor if tensor.stride() == template.stride() else tensor.clone()
            return lambda: kept
        offset = self._file.seek(0, io.SEEK_END)
        self._file.write(_bytes_of(torch.empty_like(template, device="cpu").copy_(tensor)).data)
        return partial(_read, self._file, offset, template, tensor.device)

    def pack(self, tensor: torch.Tensor) -> Saved:
        """Store a tensor that autograd saves. A large float32 one is rounded to bfloat16."""
        if isinstance(tensor, LazyTensor):
            return tensor.detach
        if tensor.dtype != torch.float32 or tensor.numel() < _HALVED_FROM:
            return self.put(tensor.detach())
        halved = self.put(tensor.detach().bfloat16())
        return lambda: halved().float()


@contextmanager
def offloading_activations(folder: Path, memory_bytes: int = 0) -> Iterator[Stash]:
    """Have autograd save its tensors in a `Stash`, with a nameless file in `folder`."""
    with tempfile.TemporaryFile(dir=folder) as file:
        stash = Stash(file, memory_bytes)
        with (
            torch.autograd.graph.saved_tensors_hooks(stash.pack, lambda saved: saved()),
            # CUDA's other kernel needs its mask back with padded rows, which a stash does not keep.
            sdpa_kernel([SDPBackend.FLASH_ATTENTION, SDPBackend.MATH]),
        ):
            yield stash
    trim_heap()


def _read(
    file: io.BufferedRandom, offset: int, template: torch.Tensor, device: torch.device
) -> torch.Tensor:
    tensor = torch.empty_like(template, device="cpu")
    file.seek(offset)
    file.readinto(_bytes_of(tensor).data)
    return tensor.to(device)


def _bytes_of(tensor: torch.Tensor) -> np.ndarray:
    """View a newly allocated tensor's memory as bytes, in whatever order its axes lie."""
    return tensor.as_strided([tensor.numel()], [1]).view(torch.uint8).numpy()


def trim_heap(least_bytes: int = _TRIMMED_FROM) -> None:
    """Trim the heap. glibc seldom reuses the gaps between saved tensors, which add about 50%.

    Fresh pages cost time, so a process of under `least_bytes` keeps its gaps.
    """
    memory = psutil.Process().memory_info()
    if memory.rss - getattr(memory, "shared", 0) < least_bytes:
        return
    with suppress(AttributeError, OSError, TypeError):  # Another system's C library.
        ctypes.CDLL(None).malloc_trim(0)


class WindowLoss:
    """The loss of one window. A long window's head runs in the backward pass, a span at a time."""

    def __init__(
        self, streamed: StreamedModel, window: Tensor, logit_gradient: LogitGradient
    ) -> None:
        self._streamed = streamed
        self._window = window
        self._logit_gradient = logit_gradient
        self._head = LanguageHead.of(streamed)
        self._spans = self._head.spans(window)

    def forward(self, keep: Callable[[Tensor], Saved], observer: Observer | None = None) -> Tensor:
        """Return a scalar to call `backward` on. `observer` sees a deferred head's inputs."""
        if len(self._spans) == 1:
            logits = self._streamed.outputs(self._window)
            return _Seeded.apply(logits, keep(self._gradient(logits, self._spans[0])))
        states = self._head.hidden_states(self._window)
        return _Seeded.apply(states, partial(self._through_head, keep(states.detach()), observer))

    def _through_head(self, saved: Saved, observer: Observer | None) -> Tensor:
        """Return the loss's gradient with respect to the hidden states, [tokens, features]."""
        states = saved()
        return torch.cat([self._by_states(states[span], span, observer) for span in self._spans])

    def _by_states(self, states: Tensor, span: slice, observer: Observer | None) -> Tensor:
        states = states.detach().requires_grad_()
        with torch.enable_grad(), self._streamed.observed_by(observer):
            logits = self._head.logits(self._window, states)
        return torch.autograd.grad(logits, states, self._gradient(logits, span))[0]

    def _gradient(self, logits: Tensor, span: slice) -> Tensor:
        with torch.no_grad(), self._streamed.observed_by(None):
            return self._logit_gradient(logits.detach(), span)


class _Seeded(torch.autograd.Function):
    """A stand-in for a loss. Its gradient with respect to `outputs` is `gradient()`."""

    @staticmethod
    def forward(context: Any, outputs: Tensor, gradient: Saved) -> Tensor:
        context.gradient = gradient
        return outputs.new_zeros(())

    @staticmethod
    def backward(context: Any, *_: Tensor) -> tuple[Tensor, None]:
        return vars(context).pop("gradient")(), None


class NoBackwardPass(AnyprecError):
    """The error for a model that runs forward, but that autograd cannot follow."""


def probe_gradient(logits: torch.Tensor, random: np.random.Generator) -> torch.Tensor:
    """Draw a gradient for logits [tokens, vocabulary]. Its covariance is the KL's Hessian.

    The loss on a sampled token gives that covariance too, but where the model is sure, its gradient
    is nearly always zero. This one has a random sign for each logit, and always about one size.
    """
    probabilities = logits.softmax(dim=1)
    drawn = np.frombuffer(random.bytes(-(-logits.numel() // 8)), np.uint8)
    signs = torch.from_numpy(np.unpackbits(drawn, count=logits.numel())).view(torch.int8)
    gradient = probabilities.sqrt().mul_(signs.mul_(2).sub_(1).view_as(logits).to(logits.device))
    return gradient.addcmul_(probabilities, gradient.sum(dim=1, keepdim=True), value=-1)


def token_shares(
    sizes: torch.Tensor, gradients: torch.Tensor, tempering: float = TEMPERING
) -> torch.Tensor:
    """Return each token's weight in a Hessian, from its input's and gradient's squared norms.

    It is their product that is tempered. A token with massive activations has a tiny gradient, and
    tempering that alone would count the token many times over.
    """
    return torch.where(sizes == 0, 0, gradients**tempering * sizes ** (tempering - 1))


def matmul_dtype(streamed: StreamedModel) -> torch.dtype:
    """Return the faster dtype for matmuls whose rounding does not matter."""
    return torch.bfloat16 if streamed.matmuls.bfloat16 else torch.float32


@contextlib.contextmanager
def replaced_weights(
    streamed: StreamedModel, readers: Mapping[str, Callable[[], torch.Tensor]]
) -> Iterator[None]:
    """Within the context, read each named parameter from its function in `readers`."""

    def install(reads: Mapping[str, Callable[[], torch.Tensor]]) -> None:
        for name, read in reads.items():
            streamed.weights[name].read = read
        streamed.matmuls.copies.clear()

    before = {name: streamed.weights[name].read for name in readers}
    try:
        install(readers)
        yield
    finally:
        install(before)


def fast_matmuls(
    streamed: StreamedModel, structure: Structure
) -> contextlib.AbstractContextManager[None]:
    """Round the blocks' matrices to bfloat16, where that multiplies faster.

    Stacks of experts are left alone: each expert's matmul would convert the whole stack.
    """

    def read(name: str) -> torch.Tensor:
        return streamed.read(name).bfloat16()

    plain = [name for name, matrix in structure.parameters.items() if matrix.groups == 1]
    names = plain if streamed.matmuls.bfloat16 else []
    return replaced_weights(streamed, {name: partial(read, name) for name in names})


def int8_matmuls(
    streamed: StreamedModel, structure: Structure
) -> contextlib.AbstractContextManager[None]:
    """Multiply by the blocks' matrices in int8 or else in bfloat16, where that is faster."""
    if streamed.gains_by_int8(structure.size):
        return streamed.in_int8(structure.parameters)
    return fast_matmuls(streamed, structure)


def backpropagate(
    streamed: StreamedModel,
    structure: Structure,
    windows: Sequence[tuple[torch.Tensor, LogitGradient]],
    consume: Consumer,
    stash: Stash | None = None,
) -> None:
    """Run windows forward and back, and call `consume` for each matmul with a whole layer.

    They go through each block together, so the model is read once each way. A layer is consumed
    in the order of the windows.
    """
    waiting: dict[Layer, list[Saved]] = defaultdict(list)
    latest: list[tuple[torch.Tensor, Saved]] = []
    keep = (stash or Stash()).put

    def on_forward(use: Use, inputs: torch.Tensor) -> None:
        matrix = structure.parameters.get(use.parameter)
        if matrix and use.transposed == matrix.transposed and inputs.shape[1] == matrix.columns:
            copy = inputs.to(matmul_dtype(streamed), copy=True)
            # Projections often share an input, which is then stored only once.
            if not (latest and torch.equal(copy, latest[0][0])):
                latest[:] = [(copy, keep(copy))]
            waiting[use.parameter, use.group].append(latest[0][1])

    # Autograd multiplies an output's gradient by the same weight the other way round, and it
    # visits all matmuls in reverse order, whichever window they belong to.
    def on_backward(use: Use, gradient: torch.Tensor) -> None:
        layer = use.parameter, use.group
        if waiting.get(layer):
            matrix = structure.parameters[use.parameter]
            inputs = waiting[layer].pop()()
            whole = gradient.shape == (len(inputs), matrix.group_rows)
            if whole and use.transposed != matrix.transposed:
                consume(layer, inputs, gradient)

    losses: list[torch.Tensor] = []

    def forward(loss: WindowLoss) -> None:
        losses.append(loss.forward(keep, on_forward))

    def begin_graph(_module: object, _inputs: object, output: Any) -> Any:
        start = torch.zeros((), device=streamed.device, requires_grad=True)
        return output + start if isinstance(output, torch.Tensor) else output

    try:
        embeddings = _token_embeddings(streamed.model)
    except NotImplementedError as error:
        raise _no_backward_pass(streamed, error) from error
    pending = [WindowLoss(streamed, *each) for each in windows[::-1]]
    passes = [Pass(streamed, partial(forward, loss), on_forward, True) for loss in pending]
    with contextlib.ExitStack() as hooks:
        for module in embeddings:
            hooks.enter_context(module.register_forward_hook(begin_graph))
        deque(run_in_step(streamed, structure.steps, passes), maxlen=0)
    try:
        # A GPU's own thread could start on one window before it has been given the others.
        with streamed.observed_by(on_backward), torch.autograd.set_multithreading_enabled(False):
            torch.autograd.backward(losses)
    except (AnyprecError, MemoryError, OSError):
        raise
    except Exception as error:  # a model class can raise anything
        raise _no_backward_pass(streamed, error) from error


def _token_embeddings(model: Any) -> set[torch.nn.Module]:
    """Return the modules where text enters. An encoder and a decoder may each have their own."""
    entries = {model.get_input_embeddings()}
    if has_decoder(model):
        entries |= {each for each in model.modules() if isinstance(each, torch.nn.Embedding)}
    return entries


def _no_backward_pass(streamed: StreamedModel, error: Exception) -> NoBackwardPass:
    return NoBackwardPass(
        f"This {streamed.model.config.model_type} model failed in a backward pass "
        f"({first_line(error)}). Leave out --refine and --distill."
    )


def estimate_memory(streamed: StreamedModel, structure: Structure, window: torch.Tensor) -> int:
    """Estimate the bytes that a backward pass on `window` needs, by a run that keeps nothing."""
    seen: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()
    sizes = []

    def count(tensor: torch.Tensor) -> None:
        if not isinstance(tensor, LazyTensor) and (storage := tensor.untyped_storage()) not in seen:
            seen.add(storage)
            sizes.append(storage.nbytes())

    head = LanguageHead.of(streamed)
    logits = 4 * head.vocabulary * max(span.stop - span.start for span in head.spans(window))
    with (
        streamed.without_matmuls(),
        streamed.stopping_at_head(),
        contextlib.suppress(StopForward),
        torch.autograd.graph.saved_tensors_hooks(count, lambda _: window),
    ):
        streamed.logits(window)
    sizes.append(logits)
    # On top of the saved activations come the gradients of the largest, usually the logits; then
    # a weight's gradient, its sum, and for a stack of experts one more being added to it.
    largest_weight = max(4 * matrix.size for matrix in structure.parameters.values())
    return sum(sizes) + 2 * max(sizes) + 3 * largest_weight
