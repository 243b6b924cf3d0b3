"""Choose a checkpoint's model class, and build it without its weights, on the meta device."""

import threading
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from transformers import initialization

from anyprec_quant.checkpoints.sources.config import blame_text
from anyprec_quant.checkpoints.sources.source import Source
from anyprec_quant.errors import AnyprecError, UnknownArchitecture, first_line

from .classes import Candidate, architectures, candidates, own_classes
from .configs import WITHOUT_MODEL, load_config, needs_own_code
from .conversions import Conversion, is_optional, plan_conversions

# While it builds or loads a model, transformers changes the default dtype and torch.nn.init for
# the whole process. Two threads doing so at once would leave them changed.
BUILD_LOCK = threading.RLock()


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
    skeletons, errors = [], []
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
    """The best fit, unless the files look like a damaged copy of the named class."""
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
    return named if lost_head and not (source.folder / "modules.json").exists() else best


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


def no_text_model(config: Any) -> UnknownArchitecture:
    return UnknownArchitecture(
        f"transformers has no causal language model of type {config.model_type!r}, and no other "
        "that runs on text. Use --calibration none."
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
            # One plain product per expert, so that each expert's inputs can be watched.
            model = candidate.build(dtype=torch.float32, experts_implementation="eager")
    except Exception as error:  # a model class can raise anything
        blame_text(source.config, source.folder, error)
        raise UnknownArchitecture(
            f"transformers cannot build this {candidate.config.model_type} model "
            f"({first_line(error)}). Correct config.json, or {WITHOUT_MODEL}."
        ) from error
    return model.eval()
