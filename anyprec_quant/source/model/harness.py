"""Run a model of any kind on windows of token ids, and pick the outputs that it is judged by.

Logits come in spans, so that memory does not grow with tokens times vocabulary. Models scale, cap
or mask them after the head, each in its own way. So a span comes from the model's own forward
pass: over a few tokens, with the span's hidden states put in at the head.
"""

import contextlib
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from pathlib import Path
from typing import Any

import torch
from greenlet import getcurrent
from torch import Tensor
from torch.utils._pytree import tree_leaves
from transformers import PreTrainedModel

from anyprec_quant.errors import AnyprecError, UnknownArchitecture, first_line
from anyprec_quant.source.config import blame_text
from anyprec_quant.source.kinds import Kind, read_pooling
from anyprec_quant.source.source import Source

from .example_inputs import has_decoder, input_maker
from .skeleton import no_text_model, predicts_next_token

_SOUND_INPUTS = ("input_features", "input_values")
LOGITS_AT_ONCE = 1 << 25  # 128 MiB in float32
_CARRIER_TOKENS = 5
# From a window's token ids, [tokens], to its logits, [tokens, vocabulary].
Forward = Callable[[Tensor], Tensor]
# From a span of one window's tokens to their logits.
SpanLogits = Callable[[slice], Tensor]


class StopForward(Exception):
    """Raised to end a forward pass early, once the rest of it is not needed."""


def find_kind(model: Any, folder: Path) -> Kind:
    """Return the kind of a built model. `folder` may say that it is used for its vectors."""
    is_transducer = has_decoder(model) and model.can_generate()
    if is_transducer and model.main_input_name in _SOUND_INPUTS:
        return Kind.SPEECH_TO_TEXT
    takes_ids = "input_ids" in inspect.signature(model.forward).parameters
    if not takes_ids and model.main_input_name != "input_ids":
        return Kind.UNKNOWN
    if is_transducer:
        return Kind.TEXT_TO_TEXT
    if read_pooling(folder):
        return Kind.EMBEDDER
    if predicts_next_token(model):
        return Kind.CAUSAL
    if model.can_generate():  # Its config calls it an encoder-decoder, and its class is none.
        return Kind.UNKNOWN
    return Kind.EMBEDDER if model.base_model is model else Kind.CLASSIFIER


class Harness:
    """A transformers model, `.model`, with the inputs and the outputs that suit its `.kind`."""

    def __init__(self, model: Any, source: Source, device: torch.device) -> None:
        self.model = model
        self.source = source
        self.device = device
        self.kind = find_kind(model, source.folder)
        if self.kind is Kind.UNKNOWN:
            raise no_text_model(model.config)
        # The part that is called. Some embedders are saved with a head that they never use.
        self._reader = model.base_model if self.kind is Kind.EMBEDDER else model
        self._make_inputs = input_maker(self.kind, model, source.folder)

    def require_causal(self, what: str, hint: str) -> None:
        """Refuse a model that is not causal. `what` is the flag that asks, and `hint` a way out."""
        if self.kind is not Kind.CAUSAL:
            raise AnyprecError(
                f"{what} needs a causal language model, and this {type(self.model).__name__} is "
                f"{self.kind.noun}. {hint}."
            )

    def idle(self) -> contextlib.AbstractContextManager[object]:
        """Return a context in which no result is wanted, so a forward pass may skip its work."""
        return contextlib.nullcontext()

    def logits(self, window: torch.Tensor) -> torch.Tensor:
        """Return float32 [tokens, vocabulary] for one window of token ids, [tokens]."""
        return self.forward(window).logits[0]

    def outputs(self, window: torch.Tensor) -> torch.Tensor:
        """Return rows of next-token logits, of an embedder's states, or of labels' scores."""
        if self.kind.predicts_tokens:
            return self.logits(window)
        result = self.forward(window)
        if getattr(result, "end_logits", None) is not None:  # The labels are an answer's places.
            return torch.cat([result.start_logits, result.end_logits])
        tensors = (leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor))
        first = next(tensor for tensor in tensors if tensor.is_floating_point())
        return torch.atleast_2d(first).flatten(0, -2)

    def forward(self, window: torch.Tensor) -> Any:
        """Return the model's own output for one window of token ids, whatever its class."""
        try:
            inputs = self._make_inputs(window.cpu())
            return _call(self._reader, {key: x.to(self.device) for key, x in inputs.items()})
        except (AnyprecError, StopForward, MemoryError, OSError):
            raise
        except Exception as error:  # a model class can raise anything
            # A wrapper that insists on an image, as BLIP's does, holds a model that does not.
            if (inner := self._inner_generator()) is not None:
                self._reader = inner
                return self.forward(window)
            blame_text(self.source.config, self.source.folder, error)
            raise UnknownArchitecture(
                f"This {self.model.config.model_type} model failed to run on text "
                f"({first_line(error)}). Use --calibration none."
            ) from error

    def usable_positions(self) -> int | None:
        """Return the longest window if positions start after a padding index, as in RoBERTa."""
        positions = getattr(self.model.config, "max_position_embeddings", None)
        for table in self.model.modules():
            if not isinstance(table, torch.nn.Embedding) or table.padding_idx is None:
                continue
            if table.num_embeddings == positions and table is not self.model.get_input_embeddings():
                return table.num_embeddings - table.padding_idx - 2  # ProphetNet looks one ahead
        return None

    def _inner_generator(self) -> Any:
        is_alike = has_decoder if has_decoder(self.model) else predicts_next_token
        inner = (each for each in self._reader.children() if isinstance(each, PreTrainedModel))
        return next((each for each in inner if each.can_generate() and is_alike(each)), None)


def _call(model: Any, inputs: dict[str, torch.Tensor]) -> Any:
    accepted = inspect.signature(model.forward).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    options = {"use_cache": False, "return_dict": True}
    # A config may ask for every block's output, which would all stay in memory.
    kept = ("output_hidden_states", "output_attentions")
    options |= {name: False for name in kept if getattr(model.config, name, False)}
    return model(**inputs, **{k: v for k, v in options.items() if takes_any or k in accepted})


def token_spans(tokens: int, vocabulary: int) -> list[slice]:
    """Split tokens into spans of about equal length, with at most `LOGITS_AT_ONCE` logits each."""
    most = max(1, LOGITS_AT_ONCE // max(1, vocabulary))
    count = -(-tokens // most)
    return [slice(tokens * i // count, tokens * (i + 1) // count) for i in range(count)]


class LanguageHead:
    """Runs a model's blocks and its head separately. Within `idle()`, the model may skip work."""

    def __init__(
        self,
        model: Any,
        forward: Forward,
        idle: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> None:
        self._model = model
        self._forward = forward
        self._idle = idle
        self._is_separable: bool | None = None
        self.vocabulary: int = getattr(model.config.get_text_config(), "vocab_size", None) or 0

    @classmethod
    def of(cls, harness: Harness, forward: Forward | None = None) -> "LanguageHead":
        """Return the head of a harness's model. Outputs other than logits come in one span."""
        head = cls(harness.model, forward or harness.outputs, harness.idle)
        if not harness.kind.predicts_tokens:
            head.vocabulary = 0
        return head

    def spans(self, window: Tensor) -> list[slice]:
        """Return the window's spans: just one if it is short, or if the head cannot run alone."""
        spans = token_spans(len(window), self.vocabulary)
        if spans[1:] and self._is_separable is None:
            self._is_separable = self._rehearse(window)
        return spans if self._is_separable else [slice(0, len(window))]

    def predict(self, window: Tensor) -> SpanLogits:
        """Run the blocks now, and return a function that gives each span's logits on demand."""
        if len(self.spans(window)) == 1:
            return self._forward(window).__getitem__
        states = self.hidden_states(window)
        return lambda span: self.logits(window, states[span])

    def hidden_states(self, window: Tensor) -> Tensor:
        """Run the model up to its head, and return the head's input, [tokens, features]."""
        found = []
        caller = getcurrent()

        def stop(_module: object, inputs: tuple[Tensor, ...]) -> None:
            if getcurrent() is caller:  # Other windows may be on their way, in other coroutines.
                found.append(inputs[0][0])
                raise StopForward

        with self._hook(stop), suppress(StopForward):
            self._forward(window)
        return found.pop()

    def logits(self, window: Tensor, states: Tensor) -> Tensor:
        """Return the logits, [rows, vocabulary], for some rows of a window's `hidden_states`."""
        with ExitStack() as before_head:
            before_head.enter_context(self._idle())
            before_head.enter_context(torch.no_grad())

            def put_in(*_: object) -> Tensor:
                before_head.close()
                return states[None]

            with self._hook(put_in):
                return self._forward(window[:_CARRIER_TOKENS])

    def _rehearse(self, window: Tensor) -> bool:
        """Tell whether the head is called once, on every token, and the logits follow its input."""
        carrier = window[:_CARRIER_TOKENS]
        shapes = []

        def shorten(_module: object, inputs: tuple[Tensor, ...]) -> Tensor:
            [states] = inputs
            shapes.append(states.shape[:-1])
            return states[:, 1:]

        try:
            with self._hook(shorten), self._idle(), torch.no_grad():
                logits = self._forward(carrier)
        except Exception:  # a model class can raise anything, and may have no such module
            return False
        return shapes == [(1, len(carrier))] and len(logits) == len(carrier) - 1

    def _hook(self, hook: Callable[..., Tensor | None]) -> AbstractContextManager[object]:
        return self._model.get_output_embeddings().register_forward_pre_hook(hook)
