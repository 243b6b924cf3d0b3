"""What README.md and the user docs show. A change that fails here needs a step in CHANGELOG.md.

New functions, arguments and attributes need no line here until the docs promise them.
"""

import dataclasses
import inspect
import typing

import pytest
from typer.main import get_command

import anyprec_quant
from anyprec_quant.cli.commands import app
from anyprec_quant.kernels import channel
from anyprec_quant.options import DECLARATIONS, Options

SIZES = "bpw=None size=None bits=None"
LOADING = "revision trust_remote_code=False device threads dtype"
SAMPLING = "top_p=None top_k=None repetition_penalty=None random_state=0"
TEXT = "text text_column samples seq_len"
# The arguments that the docs pass by position, and those that they name, with any default shown.
FUNCTIONS = {
    "quantize": ("model output", "config executor"),
    "calibrate": (
        "model output",
        f"{TEXT} method='activation' compact=False reference revision device",
    ),
    "evaluate": ("checkpoint", f"{SIZES} {TEXT} reference plot revision device"),
    "inspect": ("checkpoint", "verify=False revision"),
    "export": ("checkpoint output", f"{SIZES} format='anyprec' dtype revision"),
    "chat": (
        "checkpoint",
        f"{SIZES} {LOADING} {SAMPLING} system reasoning max_new_tokens=512 temperature=0.7",
    ),
    "generate": (
        "checkpoint prompt",
        f"{SIZES} {LOADING} {SAMPLING} system reasoning max_new_tokens=128 temperature=0.0 "
        "chat=True schema on_start on_reasoning on_text on_finish",
    ),
    "serve": (
        "checkpoint",
        f"{SIZES} {LOADING} host='127.0.0.1' port=8000 api_key=None allow_origin max_context=8192 "
        "max_batch=8 max_queue=16 prompt_cache='1GB' on_ready",
    ),
    "load": ("path", f"{SIZES} dtype revision trust_remote_code=False"),
    "set_precision": ("model", SIZES),
    "use_precision": ("model", SIZES),
    "kmeans_1d": (
        "values k",
        "sample_weight=None solver='lloyd' random_state=0 max_iter=300 n_local_trials",
    ),
    "two_means_1d": ("values", "sample_weight=None solver='lloyd'"),
    "prepare": ("values importance", ""),
    "seed": ("channel bits", "bits=3 importance=None solver='lloyd' random_state=0"),
    "upscale": ("channel base", "bits=8 solver='lloyd'"),
    "quantize_matrix": (
        "weight",
        "importance=None seed_bits=3 parent_bits=8 solver='lloyd' random_state=0 n_init=1",
    ),
}
OPTIONS = (
    "type tensor_type split_max_size "
    "compact=False bpw size embeddings=True seed_bits=3 parent_bits=8 solver='lloyd' "
    "calibration='builtin' method='activation' text_column samples seq_len importance "
    "refine=False distill=False fold=False check include exclude revision random_state=0 workers "
    "reference converter scheduler device trust_remote_code=False dry_run=False "
    "overwrite=False"
)


def under(parent, names):
    return " ".join(f"{parent}.{name}" for name in names.split())


SIZE = "bits bits_per_weight model_bytes memory_bytes error expected_kl"
CONTENTS = "tensors parameters bits_per_weight file_bytes"
FOLDER = (
    f"{CONTENTS} kind recipe quantized_parameters {under('widths', SIZE)} {under('mixes', SIZE)}"
)
GGUF = f"{CONTENTS} architecture name file_type folded"
MEASURES = "kl top1_agreement cosine score_error"
RUN = "seconds source_bytes calibration_tokens dry_run check.tokens"
CHECKED = under("check.sizes", f"bits verdict {MEASURES}")
SCORED = under("widths", f"name bits bits_per_weight model_bytes perplexity {MEASURES}")
SET_FILES = under("files", f"{GGUF} paths modelfile")
# The keys of --json, which are the fields of a result.
JSON_KEYS = [
    ("inspect", FOLDER),
    ("inspect", GGUF),
    ("quantize", f"{FOLDER} {RUN} {CHECKED}"),
    ("quantize", f"{GGUF} {RUN} {CHECKED} modelfile projector not_calibrated"),
    ("quantize", f"{RUN} projector not_calibrated {SET_FILES} files.quality.kl.value"),
    ("evaluate", f"tokens reference_perplexity {SCORED} widths.kl.value widths.kl.standard_error"),
    ("calibrate", "method tensors tokens unreached"),
    ("generate", "bits text reasoning prompt_tokens new_tokens tokens_per_second finish_reason"),
]
CLUSTERING = "centroids labels inertia n_iter channel borders"
ATTRIBUTES = {
    "chat": "say set_precision messages",
    "prepare": "values sums",
    "kmeans_1d": CLUSTERING,
    "two_means_1d": CLUSTERING,
    "seed": CLUSTERING,
    "upscale": "codes codebooks dequantize",
    "quantize_matrix": "codes codebooks dequantize",
}
COMMANDS = get_command(app).commands


def assert_takes(function, positional, named):
    signature = inspect.signature(function)
    bound = signature.bind_partial(*positional.split())
    assert bound.arguments == {name: name for name in positional.split()}
    defaults = {f"{name}={each.default!r}" for name, each in signature.parameters.items()}
    assert set(named.split()) <= {*signature.parameters, *defaults}


def returned_by(name):
    return typing.get_type_hints(getattr(anyprec_quant, name))["return"]


def dataclasses_in(annotation):
    """The results that an annotation allows, alone or in a list."""
    if not dataclasses.is_dataclass(annotation):
        return [kind for inner in typing.get_args(annotation) for kind in dataclasses_in(inner)]
    derived = (kind for each in annotation.__subclasses__() for kind in dataclasses_in(each))
    return [annotation, *derived]


def keys_of(kind):
    """A result's fields, with those of the results inside it as `outer.inner`."""
    hints = typing.get_type_hints(kind)
    keys = {field.name for field in dataclasses.fields(kind)}
    inner = ((key, each) for key in keys for each in dataclasses_in(hints[key]))
    return keys | {f"{key}.{name}" for key, each in inner for name in keys_of(each)}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_takes_its_documented_arguments(name):
    assert name in anyprec_quant.__all__
    assert_takes(getattr(anyprec_quant, name), *FUNCTIONS[name])


def test_the_options_of_quantize():
    assert_takes(Options, "", OPTIONS)


def test_our_error_is_a_value_error():
    assert issubclass(anyprec_quant.AnyprecError, ValueError)


def test_a_conversation():
    assert_takes(returned_by("chat").say, "self text", "on_text on_reasoning")
    assert_takes(returned_by("chat").set_precision, "self", SIZES)


def test_the_cores_that_users_call_from_numba():
    assert_takes(channel.prefix_sums, "values masses", "")
    assert_takes(channel.k_means, "sums start stop k search", "")
    assert_takes(channel.split, "sums borders rounds exact", "")
    assert_takes(channel.Search, "", "max_iter trials random_state row")


@pytest.mark.parametrize(("name", "keys"), JSON_KEYS, ids=[name for name, _ in JSON_KEYS])
def test_the_keys_of_json(name, keys):
    missing = [set(keys.split()) - keys_of(kind) for kind in dataclasses_in(returned_by(name))]
    assert not min(missing, key=len)


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_the_attributes_of_a_result(name):
    kind = returned_by(name)
    assert set(ATTRIBUTES[name].split()) <= {*dir(kind), *typing.get_type_hints(kind)}


@pytest.mark.parametrize("name", COMMANDS)
def test_every_flag_is_an_argument_of_the_function(name):
    """And every argument is a flag, but for the callbacks and the executor."""
    parameters = inspect.signature(getattr(anyprec_quant, name)).parameters
    named = {key for key, each in parameters.items() if each.kind is each.KEYWORD_ONLY}
    named = {key for key in named if not key.startswith("on_") and key != "executor"}
    if name == "quantize":
        named |= set(DECLARATIONS)
    if name not in ("export", "serve"):
        named.add("json")
    given = COMMANDS[name].params
    positional = [each.name for each in given if each.param_type_name == "argument"]
    assert positional == FUNCTIONS[name][0].split()
    flags = {each.name: each.opts[0] for each in given if each.param_type_name == "option"}
    assert flags == {key: "--" + key.replace("_", "-") for key in named}
