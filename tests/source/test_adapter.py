"""LoRA adapters as sources, against what PEFT makes of them."""

import json
import shutil

import numpy as np
import pytest
import torch
from gguf import GGUFReader
from gguf_support import describe, write_float32_gguf
from handmade import UP, edit_json, file_bytes, normal, quantize_plainly, save_source
from huggingface_hub import ModelCard
from model_edits import edit_tensors
from peft import LoraConfig, get_peft_model
from safetensors.numpy import load_file, save_file
from tiny import SIZES, byte_tokenizer, save_model
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForImageTextToText,
    AutoTokenizer,
)

from anyprec_quant import AnyprecError, calibrate, evaluate, export, quantize
from anyprec_quant.files import folder as folders
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.source import open_source
from anyprec_quant.workers import shards

pytestmark = pytest.mark.filterwarnings("ignore:::peft", "ignore:The LoRA adapter")

TOKENS = torch.tensor([[5, 80, 3, 41, 257, 9]])
LORA = f"base_model.model.{UP.removesuffix('.weight')}.lora_"
FACTORS = {f"{LORA}A.weight": normal(2, 96), f"{LORA}B.weight": normal(8, 2)}
TIED = {"tie_word_embeddings": True}
TABLES = ["embed_tokens", "lm_head"]
EXPERTS = {"num_experts_per_tok": 2, "num_local_experts": 3, "head_dim": 16}
STACKS = {"target_modules": ["q_proj"], "target_parameters": ["gate_up_proj", "down_proj"]}


def train(base, folder, vocabulary=None, auto_class=AutoModelForCausalLM, **options):
    """Save a LoRA whose trainable weights have all been moved at random, and return its model."""
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        model = auto_class.from_pretrained(base)
        if vocabulary:
            model.resize_token_embeddings(vocabulary, mean_resizing=False)
        model = get_peft_model(model, LoraConfig(r=4, lora_alpha=6, **options))
        for parameter in model.parameters():
            if parameter.requires_grad:
                parameter += 0.05 * torch.randn(parameter.shape)
    model.save_pretrained(folder)
    return model.eval()


def assert_runs_as(source, model):
    with torch.no_grad():
        logits = StreamedModel(source, device="cpu", exact=True).logits(TOKENS[0])
        torch.testing.assert_close(logits, model(TOKENS).logits[0], atol=2e-5, rtol=0)


def assert_holds(source, merged, folder):
    """Compare every tensor, whole and in runs of rows, with what transformers saves of a model."""
    merged.save_pretrained(folder)
    expected = load_file(folder / "model.safetensors")
    assert source.tensors.keys() == expected.keys()
    for name, tensor in source.tensors.items():
        np.testing.assert_allclose(tensor.read(), expected[name], atol=1e-6, err_msg=name)
        for transposed in (False, True) if len(tensor.shape) in (2, 3) else ():
            matrix = Matrix(tensor.shape, transposed)
            span = matrix.groups - 1, min(2, matrix.group_rows - 1), min(9, matrix.group_rows)
            with source.values(name, matrix).rows(*span) as rows:
                wanted = matrix.to_groups(expected[name])[span[0], span[1] : span[2]]
                np.testing.assert_allclose(rows, wanted, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("family", "settings", "options"),
    [
        ("llama", {}, {"target_modules": "all-linear", "rank_pattern": {"q_proj": 2}}),
        ("llama", {}, {"use_rslora": True, "alpha_pattern": {r"layers\.0\..*v_proj": 20}}),
        ("llama", {}, {"use_dora": True, "target_modules": ["o_proj", "up_proj", *TABLES]}),
        ("llama", {}, {"target_modules": TABLES, "vocabulary": 270}),
        ("llama", {}, {"modules_to_save": [*TABLES, "norm"], "vocabulary": 270}),
        ("llama", {}, {"trainable_token_indices": {"embed_tokens": [80, 3], "lm_head": [7]}}),
        ("llama", TIED, {"vocabulary": 270}),
        ("llama", TIED, {"modules_to_save": TABLES}),
        ("llama", TIED, {"modules_to_save": TABLES[:1], "vocabulary": 270}),
        ("llama", TIED, {"modules_to_save": TABLES[:1], "ensure_weight_tying": True}),
        ("llama", TIED, {"trainable_token_indices": [80, 3]}),
        ("llama", TIED, {"trainable_token_indices": [5, 265], "vocabulary": 270}),
        ("qwen2", {}, {"bias": "all"}),
        ("gpt2", {}, {"target_modules": ["c_attn", "c_proj"], "use_dora": True}),
        ("gpt_neox", {}, {"target_modules": ["dense", "lm_head"]}),
        ("mixtral", EXPERTS, {"target_modules": ["w1", "w2", "w3", "gate"]}),
        ("qwen3_moe", EXPERTS | {"moe_intermediate_size": 32}, STACKS),  # gate_up_proj is square.
        ("gpt_oss", EXPERTS | {"intermediate_size": 64}, STACKS),  # down_proj is square.
        ("granitemoe", EXPERTS, STACKS | {"alpha_pattern": {"down_proj": 20}}),
    ],
)
def test_the_tensors_are_those_of_merge_and_unload(tmp_path, family, settings, options):
    base = save_model(tmp_path / "base", family, torch.float32, **settings)
    model = train(base, tmp_path / "adapter", **options)
    source = open_source(tmp_path / "adapter")
    assert_runs_as(source, model)
    merged = model.merge_and_unload()
    assert_holds(source, merged, tmp_path / "merged")
    for key in ("vocab_size", "tie_word_embeddings"):
        assert source.config[key] == getattr(merged.config, key)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("llama", {"target_modules": ["lm_head"]}),
        ("llama", {"target_modules": ["embed_tokens"], "vocabulary": 270}),
        ("llama", {"target_modules": TABLES, "ensure_weight_tying": True}),
        ("gpt2", {"target_modules": ["c_proj", "lm_head"]}),
    ],
)
def test_a_lora_on_one_end_of_a_tie_unties_it(tmp_path, family, options):
    """merge_and_unload would add it to both ends, and so lose the model that was trained."""
    base = save_model(tmp_path / "base", family, torch.float32, **TIED)
    model = train(base, tmp_path / "adapter", **options)
    source = open_source(tmp_path / "adapter")
    assert source.config["tie_word_embeddings"] is False
    assert_runs_as(source, model)


@pytest.mark.parametrize("options", [{}, {"modules_to_save": TABLES, "vocabulary": 270}])
def test_a_multimodal_model_whose_files_have_other_names(tmp_path, options):
    tower = {"hidden_size": 16, "intermediate_size": 16, "patch_size": 4, "image_size": 8}
    config = AutoConfig.for_model(
        "gemma3",
        text_config=SIZES | {"head_dim": 16},
        vision_config=tower | {"num_hidden_layers": 1, "num_attention_heads": 2},
        mm_tokens_per_image=4,
    )
    torch.manual_seed(0)
    AutoModelForImageTextToText.from_config(config).save_pretrained(tmp_path / "base")
    options = options | {"target_modules": ["q_proj"], "auto_class": AutoModelForImageTextToText}
    model = train(tmp_path / "base", tmp_path / "adapter", **options)
    keys = load_file(tmp_path / "adapter/adapter_model.safetensors")
    assert any("model.language_model.layers" in key for key in keys)
    source = open_source(tmp_path / "adapter")
    assert "language_model.model.layers.0.self_attn.q_proj.weight" in source.tensors
    assert_runs_as(source, model)
    assert_holds(source, model.merge_and_unload(), tmp_path / "merged")


def test_one_square_stack_does_not_tell_which_way_round_it_goes(tmp_path):
    base = save_model(tmp_path / "base", "gpt_oss", **EXPERTS, intermediate_size=64)
    train(base, tmp_path / "adapter", **STACKS | {"target_parameters": ["down_proj"]})
    with pytest.raises(AnyprecError, match="which way round"):
        open_source(tmp_path / "adapter")


def test_adapters_are_stacked_only_when_asked(tmp_path):
    base = save_model(tmp_path / "base", dtype=torch.float32)
    first, second = tmp_path / "c++", tmp_path / "second"
    train(base, first).merge_and_unload().save_pretrained(tmp_path / "between")
    model = train(tmp_path / "between", second, use_dora=True)
    set_options(second, base_model_name_or_path=str(first))
    with pytest.raises(AnyprecError, match="is another adapter") as refusal:
        open_source(second)
    assert f"give {first}+{second}." in str(refusal.value)
    assert_runs_as(open_source(f"{first}+{second}"), model)
    assert_runs_as(open_source(f"{base}+{first}+{second}"), model)


def test_an_adapter_beside_the_weights_is_applied_as_transformers_does(tmp_path):
    folder = save_model(tmp_path / "model", dtype=torch.float32)
    train(folder, folder)
    with pytest.warns(UserWarning, match="is merged into the weights"):
        assert_runs_as(open_source(folder), AutoModelForCausalLM.from_pretrained(folder))


@pytest.fixture(scope="module")
def fine_tune(tmp_path_factory):
    """A bfloat16 base's adapter with an added token and its own template, and PEFT's merge."""
    root = tmp_path_factory.mktemp("fine-tune")
    base = save_model(root / "base", num_hidden_layers=1, intermediate_size=96, **TIED)
    adapter, merged = root / "adapter/pirate", root / "merged/pirate"
    model = train(base, adapter, 259, target_modules="all-linear", modules_to_save=TABLES)
    with edit_tensors(adapter, "adapter_model.safetensors") as tensors:  # As QLoRA saves them.
        tensors |= {name: value.float() for name, value in tensors.items()}
    model.merge_and_unload().save_pretrained(merged)
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(["<arr>"], special_tokens=True)
    tokenizer.chat_template = "{% for m in messages %}{{ m.content }}<arr>{% endfor %}"
    for folder in (adapter, merged):
        tokenizer.save_pretrained(folder)
    return adapter, merged


@pytest.mark.parametrize(
    ("output", "options"), [("plain", {}), ("compact", {"bpw": 5}), ("m.gguf", {})]
)
def test_every_output_is_that_of_the_merged_model(fine_tune, tmp_path, output, options):
    found = []
    for source in fine_tune:
        path = tmp_path / source.parent.name / output
        quantize(source, path, samples=1, seq_len=16, workers=1, check=False, **options)
        if path.is_file():
            reader = GGUFReader(path)
            values = {name: field.contents() for name, field in reader.fields.items()}
            found.append(values | {tensor.name: tensor.data.tobytes() for tensor in reader.tensors})
        else:
            found.append(file_bytes(path) | {"README.md": b""})
            found[-1]["config.json"] = json.loads(found[-1]["config.json"])
    assert found[0] == found[1]


def test_an_adapter_is_calibrated_and_is_a_reference(fine_tune, tmp_path):
    adapter, merged = fine_tune
    for source in fine_tune:
        calibrate(source, tmp_path / source.parent.name, samples=1, seq_len=16)
    assert (tmp_path / "adapter").read_bytes() == (tmp_path / "merged").read_bytes()
    [size] = evaluate(adapter, reference=merged, text=["Some words to score."]).widths
    [back] = evaluate(merged, reference=adapter, text=["Some words to score."]).widths
    assert abs(size.kl.value) < 1e-7 and abs(back.kl.value) < 1e-7


def test_an_adapter_is_the_original_of_a_gguf_source(fine_tune, tmp_path):
    adapter, merged = fine_tune
    write_float32_gguf(merged, describe(merged), tmp_path / "f32.gguf")
    options = {"samples": 1, "seq_len": 16, "workers": 1, "check": False}
    report = quantize(tmp_path / "f32.gguf", tmp_path / "m.gguf", reference=adapter, **options)
    assert report.calibration_tokens and not report.unreached
    base = adapter.parents[1] / "base"
    with pytest.raises(AnyprecError, match="--reference"):
        quantize(tmp_path / "f32.gguf", tmp_path / "wrong.gguf", reference=base, **options)


def set_options(folder, **options):
    edit_json(folder / "adapter_config.json", lambda config: config.update(options))


def save_adapter(folder, tensors=FACTORS, file="adapter_model.safetensors", **options):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "adapter_config.json").write_text(json.dumps({"peft_type": "LORA"} | options))
    save_file(tensors, folder / file)
    return folder


@pytest.fixture
def small(tmp_path):
    """The folders of a handmade base, and of an adapter that names it by a relative path."""
    base = save_source(tmp_path / "work/base")
    return base, save_adapter(tmp_path / "work/runs/last", base_model_name_or_path="./base")


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text if isinstance(text, str) else json.dumps(text))


@pytest.mark.parametrize(
    ("base_files", "adapter_files", "template"),
    [
        ({"chat_template.jinja": "base"}, {"tokenizer_config.json": "own"}, "own"),
        ({"tokenizer_config.json": "base"}, {"chat_template.jinja": "own"}, "own"),
        ({"tokenizer_config.json": "base"}, {"tokenizer_config.json": None}, "base"),
    ],
)
def test_the_adapters_files_win(small, tmp_path, base_files, adapter_files, template):
    for folder, files in zip(small, (base_files, adapter_files), strict=True):
        byte_tokenizer().save_pretrained(folder)
        write_files(folder, {"generation_config.json": {"from": folder.name}})
        for name, text in files.items():
            if name.endswith(".json"):
                edit_json(folder / name, lambda config, t=text: config.update(chat_template=t))
            else:
                write_files(folder, {name: text})
    write_files(small[0], {"tokenizer.model": "stale", "preprocessor_config.json": {}})
    write_files(small[1], {"config.json": {"model_type": "stray"}, "training_args.bin": "pickle"})
    output = quantize_plainly(small[1], tmp_path / "out")
    assert AutoTokenizer.from_pretrained(output).chat_template == template
    written = file_bytes(output)
    assert json.loads(written["generation_config.json"]) == {"from": "last"}
    assert json.loads(written["config.json"])["model_type"] == "llama"
    assert "preprocessor_config.json" in written
    assert not written.keys() & {"tokenizer.model", "training_args.bin", "adapter_config.json"}


@pytest.mark.parametrize(
    ("own", "expected"),
    [("", ("llama3", None)), ("llama3", ("llama3", None)), ("mit", ("other", "llama3-and-mit"))],
)
def test_the_card_is_the_adapters_under_both_licences(small, tmp_path, own, expected):
    base, adapter = small
    write_files(base, {"README.md": "---\nlicense: llama3\n---\nOf the base.", "LICENSE": "Base."})
    metadata = f"license: {own}\nlibrary_name: peft\nbase_model: {base}\n"
    metadata += f"tags: [lora, 'base_model:adapter:{base}', pirate]"
    write_files(adapter, {"README.md": f"---\n{metadata}\n---\nArr.", "LICENSE": "Adapter."})
    output = quantize_plainly(adapter, tmp_path / "out")
    card = ModelCard.load(output / "README.md")
    assert (card.data.license, card.data.license_name) == expected
    assert card.data.tags == ["pirate", "anyprec"] and card.data.library_name is None
    assert card.text.endswith("Arr.") and "Of the base" not in card.text
    written = file_bytes(output)
    assert (written["LICENSE"], written["adapter-LICENSE"]) == (b"Base.", b"Adapter.")
    assert not any(str(tmp_path).encode() in data for data in written.values())


def test_an_adapters_links_publish_no_other_file(small, tmp_path):
    (tmp_path / "private").write_text('{"chat_template": "A secret."}')
    for name in ("README.md", "tokenizer_config.json", "LICENSE"):
        (small[1] / name).symlink_to(tmp_path / "private")
    with pytest.warns(UserWarning, match="links that lead out"):
        output = quantize_plainly(small[1], tmp_path / "out")
    assert not any(b"secret" in data for data in file_bytes(output).values())


@pytest.mark.parametrize("changed", [None, "base", "adapter"])
def test_a_run_goes_on_only_with_the_same_base_and_adapter(tmp_path, monkeypatch, capsys, changed):
    def seal_only_the_first(name, *arguments, seal=shards._seal):
        if not name.startswith("model-00001"):
            raise KeyboardInterrupt
        seal(name, *arguments)

    tensors = {UP: normal(8, 96), UP.replace(".0.", ".1."): normal(8, 96)}
    base = save_source(tmp_path / "base", tensors)
    adapter = save_adapter(tmp_path / "adapter", base_model_name_or_path=str(base))
    monkeypatch.setattr(folders, "SHARD_BYTES", 1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(shards, "_seal", seal_only_the_first)
        quantize_plainly(adapter, tmp_path / "out")
    if changed == "base":
        save_file(tensors | {UP: normal(8, 96, random_state=1)}, base / "model.safetensors")
    if changed == "adapter":
        set_options(adapter, lora_alpha=500)
    resumed = quantize_plainly(adapter, tmp_path / "out")
    assert ("Going on from the work" in capsys.readouterr().err) == (changed is None)
    assert file_bytes(resumed) == file_bytes(quantize_plainly(adapter, tmp_path / "unbroken"))


@pytest.mark.parametrize(
    ("named", "cause"),
    [(None, "does not name its base"), ("/home/trainer/base", "a folder of its trainer's")],
)
def test_a_base_that_cannot_be_found_is_given_before_a_plus(small, named, cause):
    base, adapter = small
    expected = open_source(adapter).tensors[UP].read()
    set_options(adapter, base_model_name_or_path=named)
    with pytest.raises(AnyprecError, match=cause) as refusal:
        open_source(adapter)
    assert f"BASE+{adapter}" in str(refusal.value)
    assert (open_source(f"{base}+{adapter}").tensors[UP].read() == expected).all()
    with pytest.raises(AnyprecError, match="Only an adapter can follow"):
        open_source(f"{adapter}+{base}")


@pytest.mark.parametrize(
    ("adapter", "cause"),
    [
        ({"peft_type": "IA3"}, "'peft_type' is 'IA3'.*merge_and_unload"),
        ({"init_lora_weights": "pissa"}, "'init_lora_weights' is 'pissa'"),
        ({"lora_bias": True}, "'lora_bias' is True"),
        ({"layer_replication": [[0, 2]]}, "'layer_replication'"),
        ({"alora_invocation_tokens": [5]}, "'alora_invocation_tokens'"),
        ({"use_dora": True}, "DoRA with no magnitudes"),
        ({"alpha_pattern": {"(": 2}}, "bad lora_alpha or alpha_pattern"),
        ({"file": "adapter_model.bin"}, "pickled weights"),
        ({"file": "other.safetensors"}, "but no adapter_model.safetensors"),
        ({"tensors": {}}, "holds no LoRA matrices"),
        ({"tensors": FACTORS | {"score.weight": normal(2, 2)}}, "trains 'score.weight'"),
        ({"tensors": FACTORS | {UP: normal(9, 96)}}, f"does not fit {UP}"),
        ({"tensors": {f"{LORA}A.weight": normal(2, 96)}}, "no pair of matrices"),
        ({"tensors": FACTORS | {f"{LORA}A.weight": normal(2, 64)}}, f"does not fit {UP}"),
    ],
)
def test_any_other_adapter_is_refused(tmp_path, adapter, cause):
    base = save_source(tmp_path / "base")
    source = save_adapter(tmp_path / "adapter", base_model_name_or_path=str(base), **adapter)
    with pytest.raises(AnyprecError, match=cause):
        quantize(source, tmp_path / "out", calibration="none", workers=1)


def test_added_tokens_need_their_rows_in_both_tables(tmp_path):
    tables = {"model.embed_tokens.weight": normal(4, 96), "lm_head.weight": normal(4, 96) * 2}
    base = save_source(tmp_path / "base", tables | {UP: normal(8, 96)})
    adapter = save_adapter(tmp_path / "adapter", FACTORS | {"lm_head.weight": normal(5, 96)})
    with pytest.raises(AnyprecError, match="has added tokens"):
        open_source(f"{base}+{adapter}")


def test_an_added_token_needs_a_row_if_chats_use_it(small):
    base, adapter = small
    edit_json(base / "config.json", lambda config: config.update(vocab_size=258))
    tokenizer = byte_tokenizer()
    tokenizer.add_special_tokens({"pad_token": "<pad>"})
    tokenizer.save_pretrained(adapter)
    assert open_source(adapter).config["vocab_size"] == 258
    write_files(adapter, {"chat_template.jinja": "{{ messages }}<pad>"})
    with pytest.raises(AnyprecError, match="added token '<pad>', and holds no embedding"):
        open_source(adapter)


def test_an_export_does_not_lose_a_checkpoints_adapter(tiny_checkpoint, tmp_path):
    folder = save_adapter(shutil.copytree(tiny_checkpoint, tmp_path / "packed"))
    with pytest.raises(AnyprecError, match="holds an adapter"):
        export(folder, tmp_path / "out")
