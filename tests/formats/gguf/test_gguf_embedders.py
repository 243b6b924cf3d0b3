"""Embedders and rerankers give sentence-transformers' vectors and scores in real llama-server."""

import json
import warnings

import numpy as np
import pytest
import torch
from gguf_support import EXACT, TEXT, describe, write_float32_gguf
from llama_cpp_support import llama_server, needs_llama_cpp
from model_edits import edit_config, edit_tensors
from ollama_support import needs_ollama
from safetensors.torch import save_file
from sentence_transformers import CrossEncoder, SentenceTransformer
from tiny import byte_tokenizer
from tokenizers import processors

from anyprec_quant import AnyprecError, quantize

pytestmark = pytest.mark.filterwarnings("ignore:Ollama")

TOLERANCE = 5e-3  # llama.cpp looks GELU up in a table of float16.
TEXTS = [TEXT, TEXT[:30], "Hello"]  # The server may reuse the states of a shared start.
QUERY = "Who jumps?"
PAIRS = [(QUERY, text) for text in TEXTS]
LIBRARY = "sentence_transformers.models."
IDENTITY = "torch.nn.modules.linear.Identity"
ANY_ROLES = "{% for m in messages %}<s>{{ m['role'] }}: {{ m['content'] }}\n{% endfor %}"
ONLY_USERS = "{% for m in messages if m['role'] == 'user' %}{{ m['content'] }}{% endfor %}"
THROUGH_TEMPLATE = {
    "text": {"method": "forward", "method_output_name": "last_hidden_state"},
    "message": {"method": "forward", "method_output_name": "last_hidden_state", "format": "flat"},
}


def write_json(path, document):
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(document))


def add_modules(model, *modules, **transformer):
    """Each of `modules` is a class of sentence-transformers and its settings."""
    listed = [{"idx": 0, "name": "0", "path": "", "type": f"{LIBRARY}Transformer"}]
    for number, (kind, settings) in enumerate(modules, 1):
        path = f"{number}_{kind}"
        listed.append({"idx": number, "name": str(number), "path": path, "type": LIBRARY + kind})
        write_json(model / path / "config.json", settings)
        if kind == "Dense":
            shape = settings["out_features"], settings["in_features"]
            weight = torch.randn(shape, generator=torch.Generator().manual_seed(number))
            save_file({"linear.weight": weight}, model / path / "model.safetensors")
    write_json(model / "modules.json", listed)
    write_json(model / "sentence_bert_config.json", transformer)
    return model


def pooling(mode="mean", **settings):
    return "Pooling", {"embedding_dimension": 64, "pooling_mode": mode, **settings}


def dense(columns, rows, **settings):
    plain = {"bias": False, "activation_function": IDENTITY}
    return "Dense", {"in_features": columns, "out_features": rows} | plain | settings


def retokenize(model, single="$A", pair="$A $B:1", template=None, words=()):
    """Give the model a tokenizer that puts <s> or </s> where `single` and `pair` have them."""
    tokenizer = byte_tokenizer()
    tokenizer.pad_token = "</s>"
    tokenizer.chat_template = template
    tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing(
        single, pair, [("<s>", 256), ("</s>", 257)]
    )
    tokenizer.save_pretrained(model)
    document = json.loads((model / "tokenizer.json").read_text())
    vocabulary = document["model"]["vocab"]
    for word, unused in zip(words, "ÀÁ", strict=False):  # No text in UTF-8 has these two bytes.
        vocabulary[word] = vocabulary.pop(unused)
    write_json(model / "tokenizer.json", document)
    return model


def with_head(model, architecture, labels=0):
    """Replace the language head with a classifier's, or with none."""
    edit_config(model, architectures=[architecture])
    with edit_tensors(model) as tensors:
        head = tensors.pop("lm_head.weight")
        if labels:
            tensors["score.weight"] = head[:labels]
            edit_config(model, id2label={row: f"label {row}" for row in range(labels)})
    return model


def convert(model):
    return write_float32_gguf(model, describe(model), model.parent / "model.gguf")


def served_vectors(path, texts=TEXTS):
    with llama_server(path, "--embeddings", "--parallel", 1, *EXACT) as post:
        answers = [post("/v1/embeddings", input=text) for text in texts]
    return np.array([answer["data"][0]["embedding"] for answer in answers])


def original_vectors(model):
    return SentenceTransformer(str(model), device="cpu").encode(TEXTS, normalize_embeddings=True)


def distance(vectors, others):
    return np.linalg.norm(vectors - others, axis=1).max()


def served_scores(path):
    with llama_server(path, "--reranking", "--parallel", 1, *EXACT) as post:
        results = post("/v1/rerank", query=QUERY, documents=TEXTS)["results"]
    return [each["relevance_score"] for each in sorted(results, key=lambda each: each["index"])]


def like_qwen3_embedding(model_of):
    """Its tokenizer appends another token than its end token, and its chat template is unused."""
    model = retokenize(model_of("qwen3"), "$A <s>", template=ANY_ROLES)
    old_keys = {"word_embedding_dimension": 64, "pooling_mode_lasttoken": True}
    return add_modules(model, ("Pooling", old_keys), ("Normalize", {}))


def like_embedding_gemma(model_of):
    model = model_of("gemma3_text")
    edit_config(model, architectures=["Gemma3TextModel"], use_bidirectional_attention=True)
    return add_modules(retokenize(model, "<s> $A </s>"), pooling(), dense(64, 96), dense(96, 64))


def bidirectional(family, mode):
    def make(model_of):
        model = model_of(family)
        edit_config(model, is_causal=False)
        return add_modules(retokenize(model), pooling(mode))

    return make


EMBEDDERS = {
    "Qwen3-Embedding": like_qwen3_embedding,
    "EmbeddingGemma": like_embedding_gemma,
    "headless": lambda model_of: add_modules(
        retokenize(with_head(model_of("mistral"), "MistralModel"), "<s> $A </s>"), pooling()
    ),
    "last token": lambda model_of: add_modules(retokenize(model_of("llama")), pooling("lasttoken")),
    "mean": lambda model_of: add_modules(retokenize(model_of("qwen3")), pooling()),
    "bidirectional mean": bidirectional("qwen3", "mean"),
    "bidirectional cls": bidirectional("llama", "cls"),
}


@needs_llama_cpp
@pytest.mark.parametrize("case", EMBEDDERS)
def test_an_embedder_gives_the_originals_vectors(model_of, capsys, case):
    model = EMBEDDERS[case](model_of)
    capsys.readouterr()
    path = convert(model)
    assert not capsys.readouterr().err
    assert distance(served_vectors(path), original_vectors(model)) < TOLERANCE


@needs_ollama
@pytest.mark.parametrize("case", EMBEDDERS)
def test_ollama_gives_them_too_or_is_warned_of(model_of, ollama, case):
    model = EMBEDDERS[case](model_of)
    with warnings.catch_warnings(record=True, action="always") as warned:
        name = ollama.create(convert(model))
    answer = ollama.post("embed", model=name, input=TEXTS, options={"num_thread": 1})
    is_right = distance(np.array(answer["embeddings"]), original_vectors(model)) < TOLERANCE
    assert is_right != any("Ollama" in str(each.message) for each in warned)


@needs_llama_cpp
@pytest.mark.parametrize(
    ("transformer", "form"),
    [
        ({}, "query: {text}"),
        (
            {"modality_config": THROUGH_TEMPLATE, "module_output_name": "token_embeddings"},
            "<s>system: query: \n<s>user: {text}\n",
        ),
    ],
    ids=["prompt", "template"],
)
def test_what_the_sender_must_add_to_each_text_is_told(model_of, capsys, transformer, form):
    model = retokenize(model_of("qwen3"), "$A </s>", template=ANY_ROLES)
    add_modules(model, pooling(), **transformer)
    prompts = {"prompts": {"query": "query: "}, "default_prompt_name": "query"}
    write_json(model / "config_sentence_transformers.json", prompts)
    path = convert(model)
    assert repr(form) in capsys.readouterr().err
    vectors = served_vectors(path, [form.format(text=text) for text in TEXTS])
    assert distance(vectors, original_vectors(model)) < TOLERANCE


def saved_by_cross_encoder(model_of):
    model = retokenize(model_of("qwen3"), template=ANY_ROLES, words=["yes", "no"])
    prompts = {"prompts": {"task": "Judge."}, "default_prompt_name": "task"}
    CrossEncoder(str(model), device="cpu", **prompts).save(str(model), create_model_card=False)
    return model


def tagged_in_its_card(model_of):
    model = model_of("qwen3", tie_word_embeddings=True)
    (model / "README.md").write_text("---\npipeline_tag: text-ranking\n---\n")
    return retokenize(model, template=ANY_ROLES, words=["yes", "no"])


def classifier(labels, **tokenizer):
    return lambda model_of: retokenize(
        with_head(model_of("qwen3"), "Qwen3ForSequenceClassification", labels), **tokenizer
    )


RERANKERS = {
    "yes or no": saved_by_cross_encoder,
    "tagged": tagged_in_its_card,
    "one label": classifier(1),
    "two labels": classifier(2, template=ANY_ROLES),
    "ends in padding": classifier(1, pair="$A <s> $B:1 </s>"),
}


@needs_llama_cpp
@pytest.mark.parametrize("case", RERANKERS)
def test_a_reranker_gives_the_originals_scores(model_of, case):
    model = RERANKERS[case](model_of)
    expected = CrossEncoder(str(model), device="cpu").predict(PAIRS, apply_softmax=True)
    if expected.ndim > 1:
        expected = expected[:, 1]
    assert np.ptp(expected) > 10 * TOLERANCE
    np.testing.assert_allclose(served_scores(convert(model)), expected, atol=TOLERANCE)


@needs_llama_cpp
def test_the_first_qwen3_rerankers_are_known_by_their_name(model_of):
    model = retokenize(model_of("qwen3"), template=ONLY_USERS, words=["yes", "no"])
    assert describe(model).writes_text
    (model / "README.md").write_text("---\nlicense: mit\n---\n# Qwen3-Reranker-0.6B\n")
    scores = served_scores(convert(model))
    retokenize(model, template=QWEN3_RERANKER, words=["yes", "no"])
    expected = CrossEncoder(str(model), device="cpu").predict(PAIRS)
    np.testing.assert_allclose(scores, expected, atol=TOLERANCE)


QWEN3_RERANKER = (
    "<|im_start|>system\nJudge whether the Document meets the requirements based on the Query and "
    'the Instruct provided. Note that the answer can only be "yes" or "no".<|im_end|>\n'
    "<|im_start|>user\n<Instruct>: Given a web search query, retrieve relevant passages that "
    "answer the query\n<Query>: {{ messages[0].content }}\n<Document>: {{ messages[1].content }}"
    "<|im_end|>\n<|im_start|>assistant\n<think>\n\n</think>{{ '\n\n' }}"
)


@needs_llama_cpp
def test_quantize_writes_an_embedder_without_its_unused_head(model_of, tmp_path):
    model = like_qwen3_embedding(lambda family: model_of(family, intermediate_size=128))
    report = quantize(model, tmp_path / "m.gguf", bpw=8.5, samples=2, seq_len=32, workers=1)
    assert "output.weight" not in report.tensors and report.check is not None
    cosines = np.sum(served_vectors(tmp_path / "m.gguf") * original_vectors(model), axis=1)
    assert cosines.min() > 0.99


def embedder(family, *modules, config=None, model_settings=None, **transformer):
    def make(model_of):
        model = add_modules(model_of(family), *modules, **transformer)
        edit_config(model, **config or {})
        write_json(model / "config_sentence_transformers.json", model_settings or {})
        return model

    return make


def gemma(*modules):
    return embedder(
        "gemma3_text", pooling(), *modules, config={"use_bidirectional_attention": True}
    )


def configured(make, **settings):
    def changed(model_of):
        model = make(model_of)
        edit_config(model, **settings)
        return model

    return changed


REFUSALS = {
    'pooling_mode is "max"': embedder("qwen3", pooling("max")),
    'pooling_mode is "cls and mean"': embedder("qwen3", pooling(["cls", "mean"])),
    "include_prompt is false": embedder(
        "qwen3", pooling(include_prompt=False), model_settings={"prompts": {"query": "query: "}}
    ),
    "truncate_dim is 32": embedder("qwen3", pooling(), model_settings={"truncate_dim": 32}),
    "do_lower_case is true": embedder("qwen3", pooling(), do_lower_case=True),
    "Transformer, Pooling, LayerNorm": embedder("qwen3", pooling(), ("LayerNorm", {})),
    "code of its own": embedder("qwen2", pooling(), config={"auto_map": {"AutoModel": "a.B"}}),
    "pools by mean or cls": embedder("qwen3", pooling("lasttoken"), config={"is_causal": False}),
    "is_causal is false": embedder("gemma2", pooling(), config={"is_causal": False}),
    "has Dense modules": embedder("qwen3", pooling(), dense(64, 64), dense(64, 64)),
    "only a pair": gemma(dense(64, 64)),
    "back to as many": gemma(dense(64, 96), dense(96, 32)),
    "bias is true": gemma(dense(64, 96, bias=True), dense(96, 64)),
    'activation_function is "Tanh"': gemma(dense(64, 96), dense(96, 64, activation_function=None)),
    "records how it pools": lambda model_of: with_head(model_of("llama"), "LlamaModel"),
    "only Qwen3": lambda model_of: with_head(
        model_of("llama"), "LlamaForSequenceClassification", 1
    ),
    "only one score": classifier(3),
    "takes a softmax": configured(classifier(2), problem_type="multi_label_classification"),
    "as one text": configured(classifier(1, pair="$A $B:1 </s>"), pad_token_id=256),
    "must be from 0 to 257": embedder("qwen3", ("LogitScore", {"true_token_id": 258})),
    "no tokens 'yes' and 'no'": lambda model_of: model_of("qwen3", "Qwen3-Reranker-4B"),
    "how to ask it": lambda model_of: retokenize(
        tagged_in_its_card(model_of), template=ONLY_USERS, words=["yes", "no"]
    ),
}


@pytest.mark.parametrize("reason", REFUSALS)
def test_what_llama_cpp_would_compute_otherwise_is_refused(model_of, reason):
    model = REFUSALS[reason](model_of)
    with pytest.raises(AnyprecError, match=reason) as refusal:
        convert(model)
    assert "\n" not in str(refusal.value)


def test_gpt_oss_is_refused_as_an_embedder(model_of):
    model = add_modules(model_of("gpt_oss"), pooling())
    with pytest.raises(AnyprecError, match="runs only as a language model"):
        describe(model)
