"""Sources that must work, and sources that must be refused with the cause."""

import json
import os
import shutil

import ml_dtypes
import numpy as np
import pytest
from handmade import UP, edit_json, file_bytes, load_tensors, normal, quantize_plainly, save_source
from safetensors.numpy import save_file

from anyprec_quant import AnyprecError, quantize
from anyprec_quant.formats.opening import open_checkpoint

INDEX = "model.safetensors.index.json"
DOWN = "model.layers.1.mlp.down_proj.weight"
TENSORS = {
    UP: normal(8, 96),
    DOWN: normal(5, 70, dtype=np.float16),
    "model.layers.10.self_attn.qkv_proj.weight": normal(9, 33, dtype=np.float32),
    "model.layers.10.self_attn.qkv_proj.bias": normal(9, dtype=np.float32),
    "model.layers.0.self_attn.rotary_emb.inv_freq": normal(3, dtype=np.float64),
    "model.embed_tokens.weight": normal(11, 7),
    "positions": np.arange(5),
    "flag": np.array(True),
    "nothing": np.zeros((0, 4), np.float16),
}


@pytest.fixture
def sharded(tmp_path):
    return save_source(tmp_path / "model", TENSORS, shards=3)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return quantize_plainly(save_source(folder / "model", TENSORS), folder / "out")


def assert_refused(source, match):
    output = source.with_name("out")
    with pytest.raises(AnyprecError, match=match):
        quantize_plainly(source, output)
    assert [path.name for path in source.parent.iterdir()] == [source.name]


def test_other_tensors_are_copied_bit_for_bit(clean):
    written = load_tensors(clean)
    copied = [name for name in TENSORS if not name.endswith("_proj.weight")]
    assert len(written) == len(copied) + 3 * 7
    for name in copied:
        assert (written[name].dtype, written[name].shape) == (
            TENSORS[name].dtype,
            TENSORS[name].shape,
        )
        assert written[name].tobytes() == TENSORS[name].tobytes()


def test_shards_and_stray_weights_change_nothing(sharded, clean, tmp_path):
    for stray in ("consolidated.safetensors", "model.safetensors"):
        save_file({UP: normal(8, 96, random_state=1)}, sharded / stray)
    (sharded / "original").mkdir()
    for stray in ("pytorch_model.bin", "pytorch_model.bin.index.json", "original/params.json"):
        (sharded / stray).write_bytes(b"stray")
    assert file_bytes(quantize_plainly(sharded, tmp_path / "out")) == file_bytes(clean)


def test_a_tensor_that_the_index_leaves_out_is_kept(sharded, clean, tmp_path):
    edit_json(sharded / INDEX, lambda index: index["weight_map"].pop("positions"))
    assert file_bytes(quantize_plainly(sharded, tmp_path / "out")) == file_bytes(clean)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_saved_by_notepad(sharded, clean, tmp_path, encoding):
    for path in (sharded / "config.json", sharded / INDEX):
        text = json.dumps(json.loads(path.read_text()), indent=1)
        path.write_text(text, encoding=encoding, newline="\r\n")
    assert file_bytes(quantize_plainly(sharded, tmp_path / "out")) == file_bytes(clean)


def test_links_spaces_accents_and_home(sharded, clean, tmp_path, monkeypatch):
    snapshot = tmp_path / "mon modèle [1]"
    snapshot.mkdir()
    for path in sharded.iterdir():
        (snapshot / path.name).symlink_to(os.path.relpath(path, snapshot))
    monkeypatch.setenv("HOME", str(tmp_path))
    quantize_plainly("~/mon modèle [1]", "~/a b/é")
    assert file_bytes(tmp_path / "a b/é") == file_bytes(clean)


def test_companions_are_copied_byte_for_byte(sharded, tmp_path):
    names = [
        "tokenizer.model",
        "generation_config.json",
        "LICENSE",
        "additional_chat_templates/a.jinja",
    ]
    (sharded / "additional_chat_templates").mkdir()
    for name in names:
        (sharded / name).write_bytes(b"\xef\xbb\xbf{ odd\r\n" + name.encode())
    written = file_bytes(quantize_plainly(sharded, tmp_path / "out"))
    assert all(written[name] == (sharded / name).read_bytes() for name in names)


def test_missing_shard(sharded):
    (sharded / "model-1.safetensors").unlink()
    assert_refused(sharded, "model-1.safetensors is missing")


def test_missing_tensor(sharded):
    edit_json(sharded / INDEX, lambda index: index["weight_map"].update(x="model-2.safetensors"))
    assert_refused(sharded, "model-2.safetensors lacks x")


def test_missing_index(sharded):
    (sharded / INDEX).unlink()
    assert_refused(sharded, "index.json is missing")


@pytest.mark.parametrize(
    ("damage", "problem"),
    [
        (lambda data: data[:-3], "cut short"),
        (lambda data: data[:20], "cut short"),
        (lambda data: b"", "cut short"),
        (lambda data: b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS"),
        (lambda data: b"\n<!DOCTYPE html><html>Sign in</html>", "web page"),
    ],
)
def test_failed_download(sharded, damage, problem):
    shard = sharded / "model-0.safetensors"
    shard.write_bytes(damage(shard.read_bytes()))
    assert_refused(sharded, f"model-0.safetensors.*{problem}.*Download it again")


@pytest.mark.parametrize("entry", ["../other.safetensors", "/tmp/x", "a/../../b", "C:\\x", "", 3])
def test_index_entry_outside_the_folder(sharded, entry):
    edit_json(sharded / INDEX, lambda index: index["weight_map"].update({UP: entry}))
    assert_refused(sharded, f"puts {UP} in .* not a file inside")


@pytest.mark.parametrize("dtype", [ml_dtypes.bfloat16, np.float16, np.float32])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_weights_that_are_not_finite(tmp_path, dtype, value):
    weight = normal(4, 50, dtype=dtype)
    weight[2, 7] = value
    source = save_source(tmp_path / "model", {UP: normal(4, 50), DOWN: weight})
    assert_refused(source, f"{DOWN} holds NaN or infinity")


def compressed(**weights):
    groups = {"group_0": {"weights": {"num_bits": 8, "type": "float"} | weights}}
    return {"quant_method": "compressed-tensors", "config_groups": groups}


SCHEMES = [
    *(({"quantization_config": {"quant_method": m}}, m) for m in ("fp8", "gptq", "awq", "hqq")),
    ({"quantization_config": {"load_in_4bit": True}}, "bitsandbytes"),
    ({"text_config": {"quantization_config": {"quant_method": "mxfp4"}}}, "mxfp4"),
    ({"quantization_config": compressed(type="int", num_bits=4)}, "compressed-tensors, int4"),
    ({"quantization": {"bits": 4}}, "MLX"),
]


@pytest.mark.parametrize(("config", "method"), SCHEMES)
def test_quantized_by_its_config(tmp_path, config, method):
    tensors = {UP: normal(8, 96), f"{DOWN}_packed": np.ones((4, 8), np.int32)}
    assert_refused(save_source(tmp_path / "model", tensors, **config), f"{method}.*full-precision")


@pytest.mark.parametrize(("config", "method"), SCHEMES)
def test_a_leftover_config_is_dropped_with_a_warning(tmp_path, config, method):
    buffers = {"position_ids": np.arange(6)[None], "h.0.attn.bias": np.ones((3, 3), np.uint8)}
    source = save_source(tmp_path / "model", {UP: normal(8, 96)} | buffers, **config)
    with pytest.warns(UserWarning, match=f"{method}.*ordinary floats"):
        output = quantize_plainly(source, tmp_path / "out")
    assert load_tensors(output).keys() >= {f"{UP}_lut8", *buffers}
    assert "quantization" not in str(open_checkpoint(output).source_config)


@pytest.mark.parametrize(
    ("scheme", "dtype", "method"),
    [
        ({"quant_method": "fbgemm_fp8"}, ml_dtypes.float8_e4m3fn, "fbgemm_fp8"),
        (compressed(symmetric=False), ml_dtypes.float8_e4m3fn, "float8 with zero points"),
        (compressed(type="int"), np.int8, "int8"),
        # With these the model is wrong, though its weights are plain.
        ({"quant_method": "bitnet"}, np.float16, "bitnet"),
        (compressed() | {"transform_config": {"config_groups": {}}}, np.float16, "rotations"),
    ],
)
def test_relatives_of_what_is_read_are_refused(tmp_path, scheme, dtype, method):
    tensors = {UP: np.ones((4, 8), dtype), f"{UP}_scale": np.ones((4, 1), np.float32)}
    source = save_source(tmp_path / "model", tensors, quantization_config=scheme)
    assert_refused(source, f"{method}.*full-precision")


def test_a_quantized_model_in_files_of_other_names(tmp_path):
    source = save_source(tmp_path / "model", quantization_config={"quant_method": "gptq"})
    (source / "model.safetensors").rename(source / "gptq_model-4bit-128g.safetensors")
    assert_refused(source, "Give that name to gptq_model-4bit")


@pytest.mark.parametrize(
    ("tensors", "method"),
    [
        ({UP: normal(4, 8, dtype=ml_dtypes.float8_e4m3fn)}, "FP8"),
        ({"experts.down_proj_blocks": np.ones((2, 4, 1, 16), np.uint8)}, "MXFP4"),
        ({UP: np.ones((4, 8), np.int8)}, "I8"),
        ({"model.layers.0.mlp.up_proj.qweight": np.ones((4, 8), np.int32)}, "GPTQ"),
    ],
)
def test_quantized_by_its_tensors(tmp_path, tensors, method):
    assert_refused(save_source(tmp_path / "model", tensors), f"{method}.*full-precision")


def test_our_own_checkpoint(clean, tmp_path):
    assert_refused(shutil.copytree(clean, tmp_path / "model"), "anyprec.*full-precision")


@pytest.mark.parametrize("with_config", [True, False])
@pytest.mark.parametrize(
    ("file", "cure"), [("m.gguf", "holds GGUF weights"), ("adapter_model.bin", "pickled weights")]
)
def test_other_kinds_of_model(tmp_path, file, cure, with_config):
    source = save_source(tmp_path / "model")
    (source / "model.safetensors").rename(source / file)
    if file.startswith("adapter"):
        (source / "adapter_config.json").write_text("{}")
    if not with_config:
        (source / "config.json").unlink()
    assert_refused(source, cure)


def test_pickled_weights(tmp_path):
    source = save_source(tmp_path / "model")
    (source / "model.safetensors").rename(source / "pytorch_model.bin")
    assert_refused(source, "never opened.*save_pretrained")


def test_an_unknown_architecture_is_guessed_only_when_asked(tmp_path):
    router = "model.layers.0.mlp.gate.weight"
    source = save_source(
        tmp_path / "model", {UP: normal(8, 96), router: normal(4, 96)}, model_type="x"
    )
    with pytest.raises(AnyprecError, match="--calibration none"):
        quantize(source, tmp_path / "out")
    with pytest.warns(UserWarning, match="guessed"):
        report = quantize(source, tmp_path / "out", calibration="none", workers=1)
    assert list(report.tensors) == [UP]
