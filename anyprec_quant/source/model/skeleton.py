"""Choose the model class that fits a checkpoint, and build it on the meta device, weightless."""

import contextlib
import copy
import importlib
import inspect
import re
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
import transformers
from torch.overrides import TorchFunctionMode
from transformers import PreTrainedModel, initialization

from anyprec_quant.errors import AnyprecError, UnknownArchitecture, first_line
from anyprec_quant.source.config import blame_text, settings
from anyprec_quant.source.kinds import MODULES
from anyprec_quant.source.source import Source

from .conversions import Conversion, is_optional, plan_conversions
from .pretrained import WITHOUT_MODEL, load_config, needs_own_code

_GENERATORS = ("AutoModelForCausalLM", "AutoModelForImageTextToText", "AutoModelForMultimodalLM")
# Of classes that fit the tensors equally well, the earliest is taken.
_AUTO_CLASSES = (
    *_GENERATORS,
    "AutoModelForSeq2SeqLM",
    "AutoModelForSpeechSeq2Seq",
    "AutoModelForMaskedLM",
    "AutoModelForSequenceClassification",
    "AutoModelForTokenClassification",
    "AutoModelForQuestionAnswering",
    "AutoModel",
)
# While it builds or loads a model, transformers changes the default dtype and torch.nn.init for
# the whole process. Two threads doing so at once would leave them changed.
BUILD_LOCK = threading.RLock()
_MULTI_TOKEN = r"(\b|_)(mtp|nextn)(\b|_)"
_MULTI_TOKEN_COUNTS = ("num_nextn_predict_layers", "num_mtp_layers", "mtp_num_hidden_layers")


@dataclass(frozen=True)
class Candidate:
    """A model class that may fit a checkpoint, with the config and options to build it."""

    maker: Any  # the model class; for a checkpoint's own code, the auto class that imports it
    config: Any
    named: bool  # whether `architectures` asks for it
    options: dict[str, Any] = field(default_factory=dict)  # for the constructor

    @property
    def own_code(self) -> bool:
        return not issubclass(self.maker, PreTrainedModel)

    def build(self, **options: Any) -> Any:
        config = copy.deepcopy(self.config)
        if self.own_code:
            return self.maker.from_config(config, trust_remote_code=True, **options)
        return self.maker._from_config(config, **self.options, **options)


def architectures(config: Any) -> list[str]:
    names = config.architectures
    return [name for name in names if isinstance(name, str)] if isinstance(names, list) else []


def own_classes(config: Any) -> dict[str, str]:
    """Return the name of each model class in the checkpoint's own code, by auto class."""
    references = getattr(config, "auto_map", None) or {}
    return {k: str(references[k]).rpartition(".")[2] for k in _AUTO_CLASSES if k in references}


def candidates(source: Source, config: Any, trust_remote_code: bool) -> list[Candidate]:
    """List the classes to try: those that `architectures` names, then transformers' others."""
    names = architectures(config)
    own = own_classes(config) if trust_remote_code else {}
    # An encoder has a causal class too, with the same tensors as its masked one.
    first = ("AutoModelForMaskedLM",) if getattr(config, "is_decoder", True) is False else ()
    found: dict[Any, Candidate] = {}
    for kind in dict.fromkeys(first + _AUTO_CLASSES):
        auto_class = getattr(transformers, kind)
        classes = list(_mapped(auto_class, config))
        if kind in own:
            named = any(name in names for name in (own[kind], *(c.__name__ for c in classes)))
            found[auto_class] = Candidate(auto_class, config, named)
        else:
            found |= {c: _local(c, source, config) for c in classes}
    for model_class in _in_family(names, config):
        found.setdefault(model_class, _local(model_class, source, config))
    return sorted(found.values(), key=lambda c: (not c.named, not c.own_code))


def _mapped(auto_class: Any, config: Any) -> Iterator[Any]:
    # A mapping may list a class that is missing, or a stand-in for one that needs a library.
    with contextlib.suppress(ImportError, ValueError):
        classes = auto_class._model_mapping.get(type(config), ())
        yield from filter(_is_model, classes if isinstance(classes, tuple | list) else [classes])


def _in_family(names: list[str], config: Any) -> Iterator[Any]:
    """Yield the named classes that are written for this config, even if no auto class has them."""
    module = type(config).__module__
    if not module.startswith("transformers.models."):
        return
    with contextlib.suppress(ImportError):
        members = vars(importlib.import_module(module.replace(".configuration_", ".modeling_")))
        for member in (members[name] for name in names if _is_model(members.get(name))):
            if member.config_class in (type(config), type(config.get_text_config())):
                yield member


def _is_model(value: Any) -> bool:
    """Tell whether `value` is a model class, other than a family's abstract base."""
    is_subclass = isinstance(value, type) and issubclass(value, PreTrainedModel)
    return is_subclass and not value.__name__.lower().endswith("pretrainedmodel")


def _local(model_class: Any, source: Source, config: Any) -> Candidate:
    candidate = Candidate(model_class, config, model_class.__name__ in architectures(config))
    text = getattr(config, "text_config", None)
    if text is not None and model_class.config_class is type(text):
        candidate = replace(candidate, config=text)
    # Embedding models are often saved without BERT's pooler, which they do not use.
    has_pooler = any("pooler" in name for name in source.tensors)
    if not has_pooler and "add_pooling_layer" in inspect.signature(model_class).parameters:
        candidate = replace(candidate, options={"add_pooling_layer": False})
    return candidate


def predicts_next_token(model: Any) -> bool:
    """Tell whether the model's logits, given text alone, are for each position's next token."""
    # A checkpoint's own class may lack `generate`.
    is_generator = model.can_generate() or model._auto_class in _GENERATORS
    return is_generator and not model.config.is_encoder_decoder


def require_next_token(model: Any, what: str, hint: str = "Give a causal language model") -> None:
    """Refuse a classifier, an embedding model or the like. `what` is the flag or the command."""
    if not predicts_next_token(model):
        raise AnyprecError(
            f"{what} needs a model that predicts the next token, and this is a "
            f"{type(model).__name__}, with no causal language head. {hint}."
        )


@dataclass(frozen=True)
class Skeleton:
    """A float32 model with no weights, and where in the files each of them is."""

    candidate: Candidate
    model: Any
    conversions: dict[str, Conversion]

    @cached_property
    def used(self) -> set[str]:
        """The file tensors that the model has a place for."""
        return {tensor.name for c in set(self.conversions.values()) for tensor, _ in c.tensors}

    @cached_property
    def missing(self) -> list[str]:
        """The parameters that the files hold under none of their tied names."""
        named = dict(self.model.named_parameters(remove_duplicate=False))
        found = {id(value) for name, value in named.items() if name in self.conversions}
        absent = [name for name, value in named.items() if id(value) not in found]
        return [name for name in absent if not is_optional(self.model, name)]


def build_skeleton(source: Source, trust_remote_code: bool = False) -> Skeleton:
    """Build the class that `architectures` names or, failing that, the one that the tensors fit.

    Calibration and loading both choose by this, so they cannot disagree.
    """
    config = load_config(source.folder, trust_remote_code)
    config.architectures = source.config.get("architectures", config.architectures)
    skeletons = []
    errors = []
    for candidate in candidates(source, config, trust_remote_code):
        try:
            model = _build(candidate, source)
            skeleton = Skeleton(candidate, model, plan_conversions(model, source.tensors))
        except AnyprecError as error:
            errors.append(error)
            if candidate.named:  # Another class would get by only by dropping what is at fault.
                raise
            continue
        if candidate.named and not skeleton.missing:
            _report_leftovers(skeleton, source)
            return skeleton
        skeletons.append(skeleton)
        if not skeleton.missing and len(skeleton.used) == len(source.tensors):
            break
    untrusted = {} if trust_remote_code else own_classes(config)
    if not skeletons:
        raise errors[0] if errors else needs_own_code() if untrusted else no_text_model(config)
    best = _choose(skeletons, source)
    if not best.candidate.named:
        unused = sorted(source.tensors.keys() - best.used)
        if (unused or best.missing) and set(untrusted.values()) & set(architectures(config)):
            raise needs_own_code()
        if unused and errors and not best.model.can_generate():
            raise errors[0]
        _report_choice(best, architectures(config), unused)
    return best


def _choose(skeletons: list[Skeleton], source: Source) -> Skeleton:
    """Return the best fit, or the named class if the files look like a damaged copy of it."""
    best = max(skeletons, key=lambda skeleton: (len(skeleton.used), -len(skeleton.missing)))
    named = skeletons[0]
    if not named.candidate.named:
        return best
    if best.missing or not named.used <= best.used:
        return named
    # Any model fits its bare class once its head is lost. One that never had a head was saved
    # without the prefix, or for sentence-transformers.
    prefix = f"{named.model.base_model_prefix}."
    lost_head = best.model.base_model is best.model and any(n.startswith(prefix) for n in best.used)
    return named if lost_head and not (source.folder / MODULES).exists() else best


def _report_choice(chosen: Skeleton, names: list[str], unused: list[str]) -> None:
    if chosen.missing or not (names or unused):
        return
    claim = f"{names[0][:100]}, which does not fit its type or tensors" if names else "no class"
    rest = f" That leaves {len(unused)} of them unused, such as {unused[0]}." if unused else ""
    warnings.warn(
        f"config.json's architectures names {claim}. Going by the tensors, the model is taken to "
        f"be a {type(chosen.model).__name__}.{rest}",
        stacklevel=1,  # The model is built several times; from one place, this is said once.
    )


def _report_leftovers(chosen: Skeleton, source: Source) -> None:
    """Warn of unused weights, other than old buffers and what a class ignores on purpose."""
    ignored = [_MULTI_TOKEN, *(chosen.model._keys_to_ignore_on_load_unexpected or ())]
    config = dict(settings(source.config))
    if any(map(config.get, _MULTI_TOKEN_COUNTS)):  # These heads are stored as further blocks.
        blocks = getattr(chosen.model.config.get_text_config(), "num_hidden_layers", 0)
        numbers = {n for name in source.tensors for n in re.findall(r"\blayers\.(\d{1,9})\.", name)}
        ignored += [rf"\blayers\.{number}\." for number in numbers if int(number) >= blocks]
    left = sorted(
        name
        for name, tensor in source.tensors.items()
        if name not in chosen.used
        and (name.endswith("weight") or (name.endswith(".bias") and len(tensor.shape) == 1))
        and not any(re.search(pattern, name) for pattern in ignored)
    )
    if left:
        warnings.warn(
            f"{type(chosen.model).__name__} has no place for {len(left)} of the stored weights, "
            f"such as {left[0]}, and runs without them. If they matter, correct config.json: its "
            "architectures, or the setting that leaves them out.",
            stacklevel=1,
        )


def no_text_model(config: Any) -> UnknownArchitecture:
    return UnknownArchitecture(
        f"transformers has no causal language model of type {config.model_type!r}, and no other "
        "that runs on text or transcribes speech. Use --calibration none."
    )


class _EmptyOnMeta(TorchFunctionMode):
    """Keeps weights, which start out empty, on the meta device, and lets the rest be computed."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        device = {"device": "meta"} if func is torch.empty else {}
        return func(*args, **((kwargs or {}) | device))


def _build(candidate: Candidate, source: Source) -> Any:
    # transformers' own models can compute their buffers later; a checkpoint's code often cannot.
    weightless = _EmptyOnMeta() if candidate.own_code else torch.device("meta")
    try:
        with (
            BUILD_LOCK,
            torch.random.fork_rng(devices=[]),
            weightless,
            initialization.meta_device_safe_creation_ops(),
        ):
            # One plain matmul per expert, so that each expert's inputs can be watched.
            model = candidate.build(dtype=torch.float32, experts_implementation="eager")
    except Exception as error:  # a model class can raise anything
        blame_text(source.config, source.folder, error)
        raise UnknownArchitecture(
            f"transformers cannot build this {candidate.config.model_type} model "
            f"({first_line(error)}).",
            "Correct config.json",
            WITHOUT_MODEL,
        ) from error
    return model.eval()
