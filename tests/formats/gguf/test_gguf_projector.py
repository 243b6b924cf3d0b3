"""The projector file: what llama.cpp makes of it, what it holds, and when there is none."""

import base64
import io
import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from gguf import GGUFReader, Keys, dequantize
from gguf_support import describe, write_float32_gguf
from llama_cpp_support import llama_server
from model_edits import edit_config, edit_tensors
from PIL import Image
from projector_support import (
    CONFIGS,
    PROCESSORS,
    llama_cpp_embeddings,
    needs_mtmd,
    picture,
    processor_class,
    save_multimodal_model,
    transformers_embeddings,
    write_projector,
)
from transformers import AutoConfig, AutoModelForImageTextToText

from anyprec_quant import quantize
from anyprec_quant.errors import NonFiniteWeights
from anyprec_quant.files.tensorfile import StoredTensor, is_ours
from anyprec_quant.formats.gguf.projector import plan_projector
from anyprec_quant.source.source import Source, open_source

pytestmark = pytest.mark.filterwarnings("error:The GGUF model will", "error:llama.cpp will")

# llama.cpp rounds pixels and GELU to float16, and the inputs of a bfloat16 matrix to bfloat16.
BOUNDS = {torch.float32: 0.002, torch.bfloat16: 0.015}
SOUND = 0.1 * np.random.default_rng(0).standard_normal(20_000, np.float32)
CONVERTER = os.environ.get("LLAMA_CPP_SOURCE")


@pytest.fixture(scope="module")
def multimodal(tmp_path_factory):
    @cache
    def save(family, dtype=torch.bfloat16, **settings):
        return save_multimodal_model(tmp_path_factory.mktemp(family), family, dtype, **settings)

    return save


@pytest.fixture
def copy_of(multimodal, tmp_path):
    return lambda *arguments: shutil.copytree(multimodal(*arguments), tmp_path / "model")


@pytest.fixture(scope="module")
def text_model(saved, tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "llama.gguf"
    return write_float32_gguf(saved("llama"), describe(saved("llama")), path)


def plan(folder):
    return plan_projector(open_source(folder), folder / "model.gguf")


def edit_tower(folder, key, **settings):
    edit_config(folder, **{key: json.loads((folder / "config.json").read_text())[key] | settings})


def edit_processor(folder, **settings):
    path = folder / "preprocessor_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | settings))


def read_tensors(path):
    return {t.name: dequantize(t.data, t.tensor_type) for t in GGUFReader(path).tensors}


def worst_error(found, expected):
    """The relative error of the token that is furthest off."""
    assert found.shape == expected.shape
    return (np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)).max()


def picture_error(family, folder, text_model, projector):
    given = picture(*PROCESSORS[family][2])
    found = llama_cpp_embeddings(text_model, projector, given)
    expected = transformers_embeddings(folder, given)
    if family in ("idefics3", "smolvlm"):  # After the tiles comes the whole picture, resampled.
        found, expected = found[:-4], expected[:-4]
    if family == "gemma4":  # This build has the last norm after the projection. Later ones do not.
        expected /= np.sqrt(np.mean(expected**2, axis=1, keepdims=True))
    return worst_error(found, expected)


@needs_mtmd
@pytest.mark.parametrize("family", sorted(CONFIGS.keys() - {"gemma4_unified"}))  # It is too new.
def test_llama_cpp_embeds_a_picture_as_transformers_does(family, multimodal, text_model):
    # Two families have another's tower, so they try the other dtype.
    dtype = torch.bfloat16 if family in ("qwen3_5_moe", "smolvlm") else torch.float32
    folder = multimodal(family, dtype, multimodal_projector_bias=True)  # Only Mistral 3 reads it.
    assert picture_error(family, folder, text_model, write_projector(folder)) < BOUNDS[dtype]


@needs_mtmd
def test_llama_cpp_embeds_a_sound_as_transformers_does(multimodal, text_model):
    folder = multimodal("gemma4")
    found = llama_cpp_embeddings(text_model, write_projector(folder), SOUND)
    assert worst_error(found, transformers_embeddings(folder, SOUND)) < BOUNDS[torch.bfloat16]


@needs_mtmd
def test_the_bound_catches_two_norms_swapped(multimodal, text_model, tmp_path):
    folder = multimodal("qwen3_5", torch.float32)
    projector = plan(folder)
    first, second, tensors = "v.blk.1.ln1.weight", "v.blk.1.ln2.weight", projector.tensors
    swapped = tensors | {first: tensors[second], second: tensors[first]}
    replace(projector, tensors=swapped).write(path := tmp_path / "slip.gguf")
    assert picture_error("qwen3_5", folder, text_model, path) > 2 * max(BOUNDS.values())


@needs_mtmd
def test_pixels_that_are_not_rescaled_or_normalized(copy_of, text_model):
    folder = copy_of("gemma3", torch.float32)
    edit_processor(folder, do_normalize=False, rescale_factor=0.01)
    error = picture_error("gemma3", folder, text_model, write_projector(folder))
    assert error < BOUNDS[torch.float32]


def likeliest_after(post, colour):
    """The three likeliest tokens after a picture of one colour."""
    Image.new("RGB", (64, 64), colour).save(file := io.BytesIO(), "png")
    data = base64.b64encode(file.getvalue()).decode()
    prompt = {"prompt_string": "<picture>?", "multimodal_data": [data]}
    # The server lists no probabilities for a token that is only part of a character.
    options = {"n_predict": 1, "n_probs": 3, "cache_prompt": False, "grammar": 'root ::= "a"'}
    [token] = post("/completion", prompt=prompt, **options)["completion_probabilities"]
    return [each["id"] for each in token["top_logprobs"]]


@needs_mtmd
@pytest.mark.parametrize("family", ["gemma3", "qwen3_5"])
def test_quantize_writes_a_pair_that_sees(family, multimodal, tmp_path, monkeypatch):
    folder, path = multimodal(family), tmp_path / "out.gguf"
    report = quantize(folder, path, calibration="none", workers=1)
    projector = tmp_path / "mmproj-out.gguf"
    assert (report.projector, report.left_out_towers) == (str(projector), [])
    assert projector.read_bytes() == write_projector(folder).read_bytes()
    monkeypatch.setenv("LLAMA_MEDIA_MARKER", "<picture>")
    with llama_server(path, "--mmproj", projector) as post:
        black, white, again = (likeliest_after(post, c) for c in ("black", "white", "black"))
    assert black == again != white


_CONVERT_ALL = """
import runpy, sys
converter, *folders = sys.argv[1:]
sys.path.insert(0, converter)
for folder in folders:
    sys.argv[1:] = [folder, "--mmproj", "--outtype", "bf16", "--outfile", f"{folder}/theirs.gguf"]
    runpy.run_path(f"{converter}/convert_hf_to_gguf.py", run_name="__main__")
"""
# The converter leaves these to llama.cpp's defaults. For Gemma 4 that is a cruder GELU.
_ONLY_OURS = {
    "gemma3": {Keys.ClipVision.Projector.SCALE_FACTOR},
    "gemma4": {Keys.ClipVision.Projector.SCALE_FACTOR, Keys.ClipVision.USE_GELU},
    "gemma4_unified": {Keys.ClipVision.Projector.SCALE_FACTOR},
}


def clip_metadata(path):
    fields = GGUFReader(path).fields
    found = {key: field.contents() for key, field in fields.items() if key.startswith("clip.")}
    assert not any(found.pop(Keys.ClipVision.IS_DEEPSTACK_LAYERS, []))
    return found


@pytest.mark.skipif(not CONVERTER, reason="set LLAMA_CPP_SOURCE to llama.cpp's source folder")
def test_tensors_and_metadata_are_the_converters(multimodal):
    folders = {family: multimodal(family) for family in CONFIGS}
    command = [sys.executable, "-B", "-c", _CONVERT_ALL, CONVERTER, *folders.values()]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
    for family, folder in folders.items():
        paths = write_projector(folder), next(folder.glob("*theirs.gguf"))
        ours, theirs = map(read_tensors, paths)
        # Some releases of the converter lose this one, without which llama.cpp refuses the file.
        if "v.token_embd.img_break" not in theirs:
            ours.pop("v.token_embd.img_break", None)
        assert ours.keys() == theirs.keys(), family
        for name, values in ours.items():
            # The converter rounds one of Gemma 3's to float16.
            np.testing.assert_allclose(
                values, theirs[name], 1e-6, 2**-25, err_msg=name, strict=True
            )
        ours, theirs = map(clip_metadata, paths)
        for key in _ONLY_OURS.get(family, ()):
            del ours[key]
            theirs.pop(key, None)
        assert ours == theirs, family


@pytest.mark.parametrize(
    ("dtype", "kind"), [(torch.bfloat16, "BF16"), (torch.float16, "F16"), (torch.float32, "F32")]
)
def test_no_value_is_rounded(dtype, kind, copy_of):
    folder = copy_of("gemma3", dtype)
    extremes = torch.tensor([torch.finfo(dtype).max, torch.finfo(dtype).tiny], dtype=dtype)
    with edit_tensors(folder) as tensors:
        [matrix] = [t for name, t in tensors.items() if name.endswith("layers.0.mlp.fc1.weight")]
        [projection] = [t for name, t in tensors.items() if "input_projection" in name]
        matrix[0, :2] = projection[0, :2] = extremes
    path = write_projector(folder)
    written = read_tensors(path)
    assert np.array_equal(written["v.blk.0.ffn_up.weight"], matrix.float())
    assert np.array_equal(written["mm.input_projection.weight"], projection.float())
    kinds = {tensor.name: tensor.tensor_type.name for tensor in GGUFReader(path).tensors}
    assert kinds["v.blk.0.ffn_up.weight"] == kind
    assert kinds["v.patch_embd.weight"] == kinds["v.blk.0.ffn_up.bias"] == "F32"


def test_the_plan_says_where_and_how_large(multimodal, tmp_path):
    projector = plan_projector(open_source(multimodal("gemma4")), tmp_path / "it-4.5b.gguf")
    assert projector.path == tmp_path / "mmproj-it-4.5b.gguf"
    assert projector.towers == ["vision_tower", "embed_vision", "audio_tower", "embed_audio"]
    projector.write(projector.path)
    assert projector.path.stat().st_size == projector.nbytes
    assert is_ours(projector.path)


@pytest.mark.parametrize("family", ["gemma3", "gemma4_unified", "mistral3"])
def test_both_of_transformers_layouts_give_one_file(family, multimodal):
    folders = multimodal(family), multimodal(family, original_format=False)
    assert open_source(folders[0]).tensors.keys() != open_source(folders[1]).tensors.keys()
    assert write_projector(folders[0]).read_bytes() == write_projector(folders[1]).read_bytes()


def test_an_fp8_tower_is_decoded(copy_of):
    folder = copy_of("qwen3_5")
    name = "model.visual.blocks.0.attn.proj.weight"
    with edit_tensors(folder) as tensors:
        codes = tensors[name] = (64 * tensors[name]).to(torch.float8_e4m3fn)
        tensors[f"{name}_scale_inv"] = torch.full((1, 1), 1 / 64)
    edit_config(folder, quantization_config={"quant_method": "fp8", "weight_block_size": [32, 32]})
    written = read_tensors(write_projector(folder))["v.blk.0.attn_out.weight"]
    assert np.array_equal(written, codes.float() / 64)


@pytest.mark.filterwarnings("ignore:The LoRA adapter")
def test_an_adapter_of_the_tower_is_merged(copy_of):
    peft = pytest.importorskip("peft")
    folder = copy_of("idefics3", torch.float32)
    settings = peft.LoraConfig(r=2, target_modules=["fc1"], init_lora_weights=False)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = peft.get_peft_model(AutoModelForImageTextToText.from_pretrained(folder), settings)
    model.save_pretrained(folder)
    merged = model.merge_and_unload().model.vision_model.encoder.layers[1].mlp.fc1.weight
    written = read_tensors(write_projector(folder))["v.blk.1.ffn_up.weight"]
    np.testing.assert_allclose(written, merged.detach(), atol=1e-6)


def test_a_damaged_tower_is_an_error_but_an_open_limit_is_none(copy_of):
    folder = copy_of("gemma4")
    with edit_tensors(folder) as tensors:
        tensors["model.vision_tower.encoder.layers.0.mlp.up_proj.input_max"].fill_(torch.inf)
    assert read_tensors(write_projector(folder))["v.blk.0.ffn_up.input_max"] == np.inf
    with edit_tensors(folder) as tensors:
        tensors["model.vision_tower.std_scale"][3] = torch.inf
    with pytest.raises(NonFiniteWeights, match="std_scale"):
        write_projector(folder)


@pytest.mark.parametrize("family", CONFIGS)
def test_the_image_processors_defaults_are_transformers(family, copy_of):
    folder = copy_of(family)
    (folder / "preprocessor_config.json").write_text('{"image_mean": [9, 9, 9]}')
    tiles = {"max_image_size": {"longest_edge": 32}}
    (folder / "processor_config.json").write_text(json.dumps({"image_processor": tiles}))
    expected = processor_class(family).from_pretrained(folder)
    metadata = {key: entry.value for key, entry in plan(folder).metadata.items()}
    assert metadata[Keys.ClipVision.IMAGE_MEAN] == pytest.approx(expected.image_mean)
    assert metadata[Keys.ClipVision.IMAGE_STD] == pytest.approx(expected.image_std)
    if family in ("idefics3", "smolvlm"):
        assert metadata[Keys.ClipVision.PREPROC_IMAGE_SIZE] == expected.size["longest_edge"]


def test_a_text_model_has_no_projector(saved):
    assert plan(saved("llama")) is None


def _tower(**settings):
    return lambda folder: edit_tower(folder, "vision_config", **settings)


def _drop(part):
    def drop(folder):
        with edit_tensors(folder) as tensors:
            for name in [name for name in tensors if part in name]:
                del tensors[name]

    return drop


def _add_tensor(folder):
    with edit_tensors(folder) as tensors:
        tensors["model.visual.deepstack_merger_list.0.norm.weight"] = torch.ones(4)


def _rename_break(folder):
    for path in folder.glob("tokenizer*.json"):
        path.write_text(path.read_text().replace("[IMG_BREAK]", "[OTHER]"))


@pytest.mark.parametrize(
    ("family", "change", "cause"),
    [
        ("gemma3", _drop("vision_tower"), "no tensor vision_tower.embeddings"),
        ("gemma3", _tower(hidden_act="relu"), 'hidden_act is "relu"'),
        ("gemma3", _tower(intermediate_size=32), "misreads"),
        ("gemma3", _tower(image_size=64), r"shape \[64, 32\], not \[256, 32\]"),
        ("gemma3", _tower(model_type="clip_vision_model"), "clip_vision_model"),
        ("gemma3", lambda f: edit_processor(f, image_std=[1, 0, 1]), "image_std"),
        ("idefics3", lambda f: edit_processor(f, max_image_size={"longest_edge": 8}), "max_image"),
        ("idefics3", lambda f: edit_processor(f, size=64), "longest_edge"),
        ("idefics3", lambda f: edit_config(f, model_type="llava"), "--converter"),
        ("mistral3", lambda f: edit_config(f, vision_feature_layer=-2), "feature_layer is -2"),
        ("mistral3", _tower(rope_parameters={"rope_theta": 500.0}), "rope_theta is 500"),
        ("mistral3", _rename_break, "IMG_BREAK"),
        ("qwen3_5", _drop("visual"), "weights have no visual"),
        ("qwen3_5", _add_tensor, "no place for its tensor visual.deepstack"),
        ("qwen3_5", _tower(spatial_merge_size=4), "spatial_merge_size is 4"),
        ("qwen3_5", lambda f: (f / "preprocessor_config.json").unlink(), "from its base model"),
    ],
)
def test_a_tower_that_would_be_wrong_is_left_out_in_one_line(family, change, cause, copy_of):
    change(folder := copy_of(family))
    with pytest.warns(UserWarning, match=f"^The GGUF model will take no pictures. .*{cause}.*$"):
        assert plan(folder) is None


@pytest.mark.parametrize(
    "change",
    [
        _drop("audio"),
        lambda folder: edit_tower(folder, "audio_config", attention_context_right=2),
        lambda folder: edit_processor(folder, preemphasis=0.97),
    ],
)
def test_pictures_do_not_depend_on_the_audio_tower(change, copy_of):
    change(folder := copy_of("gemma4"))
    with pytest.warns(UserWarning, match="will take no sound"):
        projector = plan(folder)
    assert projector.towers == ["vision_tower", "embed_vision"]
    assert not any("audio" in key for key in projector.metadata)
    assert not any(name.startswith(("a.", "mm.a.")) for name in projector.tensors)


def test_cropping_that_llama_cpp_lacks_is_told(copy_of):
    edit_processor(folder := copy_of("gemma3"), do_pan_and_scan=True)
    with pytest.warns(UserWarning, match="without the crops"):
        assert plan(folder) is not None


def test_a_model_that_splits_no_picture_gets_one_tile(copy_of):
    edit_processor(folder := copy_of("smolvlm"), do_image_splitting=False)
    with pytest.warns(UserWarning, match="each picture twice"):
        assert plan(folder).metadata[Keys.ClipVision.PREPROC_IMAGE_SIZE].value == 32


_SO400M = {"hidden_size": 1152, "intermediate_size": 4304, "num_attention_heads": 16}
_QWEN = {"deepstack_visual_indexes": [], "num_heads": 16, "num_position_embeddings": 2304}
_GEMMA4_ROPE = {"rope_parameters": {"rope_theta": 100.0, "rope_type": "default"}}
# From the config.json of each, by Google, Hugging Face, Mistral AI and Qwen. The numbers are the
# text model's width, and the tensors that llama.cpp's tower of that depth has.
PUBLISHED = {
    "gemma-3-4b-it": (
        ("gemma3", 2560, 7 + 27 * 16),
        _SO400M
        | {"image_size": 896, "num_hidden_layers": 27, "patch_size": 14, "vision_use_head": False},
        {"mm_tokens_per_image": 256},
    ),
    "gemma-4-E2B-it": (
        ("gemma4", 1536, 3 + 16 * 41 + 8 + 12 * 62),
        _GEMMA4_ROPE | {"hidden_size": 768, "num_hidden_layers": 16, "use_clipped_linears": True},
        {"audio_config": {"hidden_size": 1024, "gradient_clipping": 1e10, "residual_weight": 0.5}},
    ),
    "gemma-4-31B-it": (
        ("gemma4", 5376, 5 + 27 * 13),
        _SO400M
        | _GEMMA4_ROPE
        | {"head_dim": 72, "num_hidden_layers": 27, "num_key_value_heads": 16, "standardize": True},
        {"audio_config": None},
    ),
    "gemma-4-12B-it": (
        ("gemma4_unified", 3840, 11),
        {"mm_embed_dim": 3840, "mm_posemb_size": 1120, "model_patch_size": 48, "patch_size": 16}
        | {"output_proj_dims": 3840, "pooling_kernel_size": 3},
        {"audio_config": {"audio_embed_dim": 640, "audio_samples_per_token": 640}},
    ),
    "Mistral-Small-3.1-24B-Instruct-2503": (
        ("mistral3", 5120, 7 + 24 * 9),
        {"model_type": "pixtral", "head_dim": 64, "hidden_act": "silu", "hidden_size": 1024}
        | {"image_size": 1540, "patch_size": 14, "rope_theta": 10000.0},
        {"projector_hidden_act": "gelu", "spatial_merge_size": 2, "vision_feature_layer": -1},
    ),
    "Qwen3.5-4B": (
        ("qwen3_5", 2560, 10 + 24 * 12),
        _QWEN
        | {"model_type": "qwen3_5", "depth": 24, "hidden_size": 1024, "intermediate_size": 4096}
        | {"out_hidden_size": 2560},
        {},
    ),
    "Qwen3.5-35B-A3B": (
        ("qwen3_5_moe", 2048, 10 + 27 * 12),
        _QWEN
        | {"model_type": "qwen3_5_moe", "depth": 27, "hidden_size": 1152}
        | {"intermediate_size": 4304, "out_hidden_size": 2048},
        {},
    ),
    "SmolVLM-256M-Instruct": (
        ("idefics3", 576, 6 + 12 * 16),
        {"model_type": "idefics3", "hidden_size": 768, "image_size": 512, "patch_size": 16}
        | {"num_attention_heads": 12, "use_base_siglip": True},
        {"scale_factor": 4},
    ),
    "SmolVLM2-500M-Video-Instruct": (
        ("smolvlm", 960, 6 + 12 * 16),
        {"model_type": "smolvlm_vision", "hidden_size": 768, "image_size": 512, "patch_size": 16}
        | {"num_attention_heads": 12},
        {"scale_factor": 4},
    ),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_towers_are_planned_from_headers_alone(name, copy_of):
    (family, width, count), vision, rest = PUBLISHED[name]
    folder = copy_of(family)
    text = json.loads((folder / "config.json").read_text())["text_config"] | {"hidden_size": width}
    config = {"model_type": family, "text_config": text, "vision_config": vision, **rest}
    (folder / "config.json").write_text(json.dumps(config))
    edit_processor(folder, size={"longest_edge": 2048}, max_image_size={"longest_edge": 512})
    with torch.device("meta"):
        model = AutoModelForImageTextToText.from_config(AutoConfig.from_pretrained(folder))
    headers = {
        name: StoredTensor(folder / "absent", name, "BF16", tuple(tensor.shape), 0)
        for name, tensor in model.state_dict().items()
    }
    projector = plan_projector(Source(folder, config, headers), folder / "model.gguf")
    assert len(projector.tensors) == count
    held = [t for name, t in headers.items() if name.split(".")[1] in projector.towers]
    assert 1 < projector.nbytes / sum(tensor.nbytes for tensor in held) < 1.2
