"""GPTQ and AWQ sources, packed one value at a time and compared with the floats they stand for."""

import shutil

import numpy as np
import pytest
import torch
from handmade import UP, file_bytes, save_source
from model_edits import edit_config
from peft import LoraConfig, get_peft_model
from safetensors.numpy import load_file, save_file
from tiny import save_model
from transformers import AutoModelForCausalLM

from anyprec_quant import AnyprecError, quantize
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.source.source import open_source

pytestmark = pytest.mark.filterwarnings("ignore:.*rounds twice")

MODULE = UP.removesuffix(".weight")
NORM = {"model.norm.weight": np.ones(8, np.float16)}
GPTQ = {"quant_method": "gptq", "group_size": 32}
AWQ = {"quant_method": "awq", "group_size": 32, "version": "GEMM"}


def pack(values, bits):
    """int32 [rows, words]: each row as one long number, with its first value lowest."""
    numbers = [sum(int(value) << (bits * i) for i, value in enumerate(row)) for row in values]
    length = values.shape[1] * bits // 8
    return np.stack([np.frombuffer(n.to_bytes(length, "little"), "<i4") for n in numbers])


def pack_awq(values):
    return pack(values.reshape(-1, 8)[:, [0, 2, 4, 6, 1, 3, 5, 7]].reshape(values.shape), 4)


def packed_layer(module, scheme, bits=4, outputs=64, inputs=96):
    """Random stored tensors, and the float16 weight [out, in] that they stand for."""
    random = np.random.default_rng([bits, *module.encode()])
    size = inputs if scheme["group_size"] == -1 else scheme["group_size"]
    groups = np.arange(inputs, dtype=np.int32) // size
    if scheme.get("desc_act"):
        random.shuffle(groups)
    codes = random.integers(2**bits, size=(outputs, inputs))
    zeros = random.integers(2**bits, size=(groups.max() + 1, outputs))
    scales = random.uniform(0.002, 0.004, zeros.shape).astype(np.float16)
    weight = np.empty(codes.shape, np.float16)
    for column, group in enumerate(groups):
        weight[:, column] = (codes[:, column] - zeros[group]) * scales[group].astype(float)
    if scheme["quant_method"] == "awq":
        stored = {"qweight": pack_awq(codes.T), "qzeros": pack_awq(zeros)}
    else:
        is_v2 = "gptq_v2" in scheme.values()
        stored_zeros = pack(zeros if is_v2 else (zeros - 1) % 2**bits, bits)
        stored = {"qweight": pack(codes, bits).T.copy(), "qzeros": stored_zeros, "g_idx": groups}
    return {
        f"{module}.{key}": value for key, value in (stored | {"scales": scales}).items()
    }, weight


@pytest.mark.parametrize(
    ("scheme", "bits"),
    [
        *((GPTQ | {"desc_act": True}, bits) for bits in (2, 3, 4, 8)),
        (GPTQ | {"checkpoint_format": "gptq_v2"}, 3),
        (GPTQ | {"format": "gptq_v2", "group_size": -1}, 4),
        (GPTQ | {"group_size": 64}, 4),
        (AWQ, 4),
    ],
)
def test_every_value_and_any_run_of_rows(tmp_path, scheme, bits):
    stored, weight = packed_layer(MODULE, scheme, bits)
    if not scheme.get("desc_act"):
        stored.pop(f"{MODULE}.g_idx", None)
    with pytest.warns(UserWarning, match=f"already rounded to {bits} bits.*rounds twice"):
        source = open_source(save_source(tmp_path / "m", stored | NORM, quantization_config=scheme))
    assert list(source.tensors) == [UP, *NORM] and "quantization_config" not in source.config
    np.testing.assert_array_equal(source.tensors[UP].read(), weight, strict=True)
    for transposed, expected in [(False, weight), (True, weight.T)]:
        with source.values(UP, Matrix(weight.shape, transposed)).rows(0, 35, 61) as rows:
            np.testing.assert_array_equal(rows, expected[35:61])


def test_words_as_the_packers_write_them(tmp_path):
    """Symmetric 4-bit GPTQ has the zero point 8, which its first layout stores as 7."""
    words = {"gptq": (0x76543210, 0x77777777), "awq": (0x75316420, 0x88888888)}
    for method, (codes, zeros) in words.items():
        stored = {
            "qweight": np.full((1, 8) if method == "gptq" else (8, 1), codes, np.int32),
            "qzeros": np.full((1, 1), zeros, np.uint32).view(np.int32),
            "scales": np.ones((1, 8), np.float16),
        }
        tensors = {f"{MODULE}.{key}": value for key, value in stored.items()}
        folder = save_source(
            tmp_path / method, tensors, quantization_config={"quant_method": method}
        )
        weight = open_source(folder).tensors[UP].read()
        assert (weight[0] if method == "gptq" else weight[:, 0]).tolist() == list(range(-8, 0))


def save_packed_and_decoded(tmp_path, family, scheme):
    """Return the folders of a packed model, and of the float16 model that it stands for."""
    decoded = save_model(
        tmp_path / "decoded/model", family, "float16", num_hidden_layers=1, intermediate_size=96
    )
    source = shutil.copytree(decoded, tmp_path / "source/model")
    floats = load_file(decoded / "model.safetensors")
    stored = dict(floats)
    for name in [name for name in floats if ".0." in name and floats[name].ndim == 2]:
        module = name.removesuffix(".weight")
        outputs, inputs = stored.pop(name).shape[:: -1 if family == "gpt2" else 1]
        layer, weight = packed_layer(module, scheme, 4, outputs, inputs)
        floats[name] = weight.T.copy() if family == "gpt2" else weight
        stored = {f"{module}.bias": np.zeros(outputs, np.float16)} | stored | layer  # As AutoGPTQ.
    save_file(floats, decoded / "model.safetensors")
    save_file(stored, source / "model.safetensors")
    edit_config(source, quantization_config=scheme)
    return source, decoded


@pytest.mark.parametrize(
    ("family", "scheme", "output", "options"),
    [
        ("llama", GPTQ | {"desc_act": True}, "plain", {"exclude": ["*.mlp.*"]}),
        ("gpt2", AWQ, "plain", {"exclude": ["*.mlp.*"]}),
        ("llama", GPTQ, "compact", {"bpw": 5}),
        ("llama", AWQ, "compact", {"bpw": 5}),
        ("llama", GPTQ | {"desc_act": True}, "m.gguf", {}),
        ("llama", AWQ, "m.gguf", {}),
    ],
)
def test_every_output_is_that_of_the_decoded_model(tmp_path, family, scheme, output, options):
    written = []
    for model in save_packed_and_decoded(tmp_path, family, scheme):
        folder = model.with_name("out")
        quantize(model, folder / output, samples=1, seq_len=16, workers=1, check=False, **options)
        written.append(file_bytes(folder))
    assert written[0] and written[0] == written[1]


@pytest.mark.parametrize("scheme", [GPTQ, AWQ])
def test_an_adapter_is_merged_into_the_decoded_weights(tmp_path, scheme):
    packed, decoded = save_packed_and_decoded(tmp_path, "llama", scheme)
    config = LoraConfig(target_modules=["up_proj"], init_lora_weights=False)
    torch.manual_seed(0)
    model = get_peft_model(AutoModelForCausalLM.from_pretrained(decoded), config)
    model.save_pretrained(tmp_path / "adapter")
    merged = open_source(f"{packed}+{tmp_path / 'adapter'}").tensors[UP].read()
    expected = model.merge_and_unload().state_dict()[UP].numpy()
    np.testing.assert_allclose(merged, expected, rtol=2**-10, atol=1e-7, strict=True)


def without(part):
    return lambda stored: stored.pop(f"{MODULE}.{part}")


def changed(part, change):
    return lambda stored: stored.update({f"{MODULE}.{part}": change(stored[f"{MODULE}.{part}"])})


@pytest.mark.parametrize(
    ("scheme", "edit", "cause"),
    [
        (GPTQ | {"checkpoint_format": "marlin"}, len, "laid out for marlin"),
        (GPTQ | {"checkpoint_format": "gptq_p"}, len, "laid out for gptq_p"),
        (GPTQ | {"adapter": {"name": "lora"}}, len, "with adapter"),
        (AWQ | {"version": "gemv"}, len, "laid out for gemv"),
        (AWQ, lambda stored: stored.update({"mlp.act.scales": np.ones(4)}), "for activations"),
        (AWQ, changed("scales", lambda scales: scales[:2]), "do not fit the awq"),
        (GPTQ | {"desc_act": True}, without("g_idx"), "its g_idx is missing"),
        (GPTQ, without("qzeros"), "its qzeros is missing"),
        (GPTQ, changed("qweight", lambda words: words[:-1]), "do not fit the gptq"),
        (GPTQ, changed("g_idx", lambda groups: groups + 1), "a group that does not exist"),
        (GPTQ, changed("scales", lambda scales: scales * np.inf), "holds NaN or infinity"),
    ],
)
def test_what_cannot_be_decoded_is_refused(tmp_path, scheme, edit, cause):
    stored, _ = packed_layer(MODULE, scheme)
    edit(stored)
    source = save_source(tmp_path / "model", stored, quantization_config=scheme)
    with pytest.raises(AnyprecError, match=cause):
        quantize(source, tmp_path / "out", calibration="none", workers=1)
