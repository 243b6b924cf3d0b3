"""Where the Modelfile goes, and the settings that it and the GGUF file carry."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from chat_templates import MANNERS, each, then
from gguf_support import describe, save_sharp_model, write_float32_gguf
from llama_cpp_support import llama_server, needs_llama_cpp
from model_edits import edit_config, edit_tensors
from modelfile_support import ROWS, quantize_quickly, save_chat_model
from ollama_support import needs_ollama
from tiny import byte_tokenizer
from transformers import AutoModelForCausalLM

from anyprec_quant.formats.gguf.contents import string, uint32
from anyprec_quant.formats.gguf.conversion.describe import sampling_metadata
from anyprec_quant.formats.gguf.ollama.modelfile import (
    commands_from_metadata,
    modelfile_commands,
    write_modelfile,
)
from anyprec_quant.formats.gguf.tokenizer import tokenizer_metadata
from anyprec_quant.source.source import open_source

ORDER = "penalties;dry;temperature;top_n_sigma;top_k;top_p;min_p;typ_p;xtc"
AS_TRANSFORMERS = {"sequence": ORDER, "temp": 1.0, "top_k": 50, "top_p": 1.0, "min_p": 0.0}
# Its letters lie further back than the 64 tokens that llama.cpp's penalty looks at by itself.
LONG_PROMPT = "the five boxing wizards" + "." * 70


@pytest.fixture
def chat_model(tmp_path, tmp_path_factory):
    def save(manner, generation=None):
        save_chat_model(tmp_path_factory.getbasetemp(), tmp_path / "model", manner, generation)
        return tmp_path / "model"

    return save


def parameters(ollama, model):
    """What Ollama has read, as pairs."""
    lines = ollama.show(model)["parameters"].splitlines()
    return sorted((name, json.loads(value)) for name, value in (n.split(None, 1) for n in lines))


@needs_ollama
def test_it_can_be_moved_with_its_file_and_has_the_models_settings(ollama, chat_model, tmp_path):
    stops = ["\nUser: ", 'say "no"']
    generation = {"temperature": 0.7, "top_k": 20, "repetition_penalty": 1.05}
    model = chat_model(MANNERS["smollm2"], generation | {"stop_strings": stops})
    output = tmp_path / "here" / "My model v1.5.gguf"
    assert quantize_quickly(model, output, dry_run=True) is None and not output.parent.exists()
    modelfile = Path(quantize_quickly(model, output))
    assert sorted(output.parent.iterdir()) == [modelfile, output]
    assert modelfile.name == "My model v1.5.Modelfile"
    assert str(tmp_path) not in modelfile.read_text()
    moved = shutil.move(output.parent, tmp_path / "there")
    name = "my-model"
    ollama.run("create", name, "-f", moved / modelfile.name)
    assert ollama.show(name)["system"] == "You are small, and glad to help."
    assert parameters(ollama, name) == [
        ("min_p", 0),
        ("repeat_last_n", 2**17),
        ("repeat_penalty", 1.05),
        *(("stop", stop) for stop in sorted([*stops, "</s>", "<|im_end|>"])),
        ("temperature", 0.7),
        ("top_k", 20),
        ("top_p", 1),
    ]


def test_a_turn_that_ends_with_no_token_gives_a_stop(chat_model, tmp_path):
    template = each("## {{ m.role }}:\n{{ m.content }}\n\n") + then("## assistant:\n")
    model = chat_model(template, {"stop_strings": "no\u00a0break"})
    with pytest.warns(UserWarning, match="cannot hold the stop string"):
        lines = Path(quantize_quickly(model, tmp_path / "x.gguf")).read_text().splitlines()
    assert [line for line in lines if line.startswith("PARAMETER")] == [
        "PARAMETER repeat_penalty 1",
        "PARAMETER stop </s>",
        'PARAMETER stop """## user:"""',
    ]


@pytest.mark.parametrize("name", ["smollm2", "llama3.2", "gemma3", "ministral"])
def test_a_files_own_metadata_gives_the_same_commands(tmp_path, tmp_path_factory, name):
    tokenizer = save_chat_model(tmp_path_factory.getbasetemp(), tmp_path, MANNERS[name])
    metadata = tokenizer_metadata(open_source(tmp_path), ROWS, False)
    commands = modelfile_commands(metadata, tokenizer, [])
    assert commands_from_metadata(metadata) == commands
    if name == "gemma3":  # Unless a file says otherwise, SentencePiece adds the start token.
        del metadata["tokenizer.ggml.add_bos_token"]
        assert commands_from_metadata(metadata) == commands


def test_text_in_a_files_settings_becomes_no_command():
    metadata = {"general.sampling.temp": string("1\nSYSTEM x"), "general.sampling.top_k": uint32(3)}
    assert commands_from_metadata(metadata) == ["PARAMETER repeat_penalty 1", "PARAMETER top_k 3"]


def test_an_embedder_needs_only_its_file_and_a_reranker_gets_none(chat_model, tmp_path):
    model = chat_model(MANNERS["qwen3"], {"temperature": 0.7})
    reranker = shutil.copytree(model, tmp_path / "reranker")
    modules = [
        {"path": path, "type": f"sentence_transformers.models.{kind}"}
        for path, kind in [("", "Transformer"), ("pooling", "Pooling")]
    ]
    (model / "modules.json").write_text(json.dumps(modules))
    (model / "pooling").mkdir()
    (model / "pooling" / "config.json").write_text('{"pooling_mode": "lasttoken"}')
    modelfile = Path(quantize_quickly(model, tmp_path / "embedder.gguf"))
    assert modelfile.read_text().splitlines()[1:] == ["FROM ./embedder.gguf"]
    edit_config(reranker, architectures=["Qwen3ForSequenceClassification"], id2label={0: "fits"})
    with edit_tensors(reranker) as tensors:
        tensors["score.weight"] = tensors.pop("lm_head.weight")[:1]
    assert quantize_quickly(reranker, tmp_path / "reranker.gguf") is None
    assert list(tmp_path.glob("*Modelfile")) == [modelfile]


def test_only_our_own_unchanged_file_is_replaced(tmp_path):
    gguf = tmp_path / "x.gguf"
    ours = write_modelfile(gguf, ["PARAMETER top_k 1"])
    assert write_modelfile(gguf, ["PARAMETER top_k 2"]) == ours == tmp_path / "x.Modelfile"
    assert ours.read_text().endswith("FROM ./x.gguf\nPARAMETER top_k 2\n")
    assert write_modelfile(tmp_path / "x.GGUF", []).name == "x.2.Modelfile"
    ours.write_text(edited := ours.read_text() + "PARAMETER num_ctx 8192\n")
    (tmp_path / "x.3.Modelfile").write_text("FROM ./x.gguf\n")
    (tmp_path / "x.4.Modelfile").symlink_to(tmp_path / "nowhere")
    before = set(tmp_path.iterdir())
    for _ in range(2):
        assert write_modelfile(gguf, []).name == "x.5.Modelfile"
    assert set(tmp_path.iterdir()) - before == {tmp_path / "x.5.Modelfile"}
    assert ours.read_text() == edited
    assert (tmp_path / "x.3.Modelfile").read_text() == "FROM ./x.gguf\n"


@pytest.mark.parametrize(
    ("generation", "expected"),
    [
        ({}, {}),
        ({"do_sample": True}, AS_TRANSFORMERS),
        ({"top_p": 0.9, "top_k": 0}, AS_TRANSFORMERS | {"top_p": 0.9, "top_k": 0}),
        ({"do_sample": False, "temperature": 0.7}, AS_TRANSFORMERS | {"temp": 0.0}),
        ({"repetition_penalty": 1.1}, {"penalty_repeat": 1.1, "penalty_last_n": 2**17}),
        ({"mirostat": 2, "xtc_threshold": 0.2}, {"mirostat": 2, "xtc_threshold": 0.2}),
        ({"suppress_tokens": [3, "4", -1]}, {"suppress_tokens": [3]}),
        ({"temperature": "hot", "top_k": True, "top_p": 1e99, "repetition_penalty": 0}, {}),
    ],
)
def test_the_sampling_settings_in_the_file(tmp_path, generation, expected):
    (tmp_path / "generation_config.json").write_text(json.dumps(generation))
    metadata = sampling_metadata(tmp_path)
    assert {key.rpartition(".")[2]: entry.value for key, entry in metadata.items()} == expected


@pytest.fixture(scope="module")
def penalized(tmp_path_factory):
    """An unquantized file with a repetition penalty, and the letters that transformers adds."""
    folder = save_sharp_model(tmp_path_factory.mktemp("penalized"), "llama")
    tokenizer = byte_tokenizer()
    letters = tokenizer.encode("abcdefghijklmnopqrstuvwxyz")
    with edit_tensors(folder) as tensors:
        head = tensors["lm_head.weight"]
        tensors["lm_head.weight"] = torch.zeros_like(head)
        tensors["lm_head.weight"][letters] = head[letters]
    generation = {"do_sample": False, "repetition_penalty": 3.0}
    (folder / "generation_config.json").write_text(json.dumps(generation))
    model = AutoModelForCausalLM.from_pretrained(folder)
    prompt = torch.tensor([tokenizer.encode(LONG_PROMPT)])
    answer, unpenalized = (
        tokenizer.decode(model.generate(prompt, max_new_tokens=6, **other)[0, prompt.shape[1] :])
        for other in ({}, {"repetition_penalty": 1.0})
    )
    assert answer != unpenalized
    contents = describe(folder)
    gguf = write_float32_gguf(folder, contents, folder / "penalized.gguf")
    return gguf, modelfile_commands(contents.metadata, tokenizer, []), answer


@needs_llama_cpp
def test_llama_cpp_penalizes_repetitions_as_transformers_does(penalized):
    gguf, _, answer = penalized
    with llama_server(gguf) as post:  # On a busy CPU, llama-completion has lost its last token.
        assert post("/completion", prompt=LONG_PROMPT, n_predict=6)["content"] == answer


@needs_ollama
def test_so_does_ollama(ollama, penalized):
    gguf, commands, answer = penalized
    model = ollama.create(write_modelfile(gguf, commands))
    options = {"num_predict": 6, "num_thread": 1}
    generated = ollama.post("generate", model=model, prompt=LONG_PROMPT, options=options)
    assert generated["response"] == answer
