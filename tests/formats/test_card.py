import pytest
from handmade import quantize_plainly, save_source
from huggingface_hub import ModelCard

from anyprec_quant import export
from anyprec_quant.formats.card import update_fields
from anyprec_quant.source.readme import read_card

CARD = """---
license: other
license_name: Café terms
language: [no, en]
tags:
- small
- onnx
- Transformers.js
- fp8
library_name: transformers.js
model-index:
- name: original
---

# Original

Its {own} words.

---

And more.
"""
BODY = CARD[CARD.index("# Original") :]


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_the_originals_card_and_licence_are_kept(tmp_path, encoding, newline):
    source = save_source(tmp_path / "source")
    (source / "README.md").write_text(CARD, encoding, newline=newline)
    card = ModelCard.load(quantize_plainly(source, tmp_path / "out") / "README.md")
    assert card.data.to_dict() == {
        "license": "other",
        "license_name": "Café terms",
        "language": ["no", "en"],
        "tags": ["small", "anyprec"],
        "library_name": "transformers",
    }
    head = card.text.removesuffix(BODY)
    assert head != card.text and "from 3 to 8 bits" in head and "anyprec chat" in head
    _, needs, install, *_ = head.strip().split("\n\n")
    assert "needs the Python package anyprec-quant" in needs and "pip install" in install


@pytest.mark.parametrize(
    ("metadata", "kept"),
    [
        ("base_model: /home/me/runs/base\nbase_model_relation: finetune", None),
        ("base_model: a/base", None),  # The Hub would take the output for a/base, quantized.
        ("base_model: a/base\nbase_model_relation: finetune", "a/base"),
    ],
)
def test_a_local_models_base_is_published_only_where_it_stays_true(tmp_path, metadata, kept):
    source = save_source(tmp_path / "source")
    (source / "README.md").write_text(f"---\n{metadata}\n---\n", "utf-8")
    card = ModelCard.load(quantize_plainly(source, tmp_path / "out") / "README.md")
    assert card.data.base_model == kept


@pytest.mark.parametrize("link", ["/home/me/LICENSE", r"C:\me\L", "~/L", "../me/L", "file:///L"])
def test_a_licence_on_somebodys_machine_is_not_linked(link):
    assert "license_link" not in update_fields({"license_link": link}, None)
    for public in ("LICENSE.txt", "docs/LICENSE", "https://example.org/terms"):
        assert update_fields({"license_link": public}, None)["license_link"] == public


def test_an_export_gets_its_own_head(tmp_path):
    source = save_source(tmp_path / "source")
    (source / "README.md").write_text(CARD, "utf-8")
    whole = quantize_plainly(source, tmp_path / "out")
    narrow = export(whole, tmp_path / "narrow", bits=4)
    dense = export(narrow, tmp_path / "dense", format="dense")
    first, second, third = ((f / "README.md").read_text("utf-8") for f in (whole, narrow, dense))
    assert second == first.replace("3 to 8", "3 to 4")
    assert "at 4 bits" in third and "anyprec chat" not in third and third.endswith(BODY)
    assert "pip install" not in third


def test_it_says_what_memory_is_needed_and_which_flag_lowers_that(
    tiny_checkpoint, compact_checkpoint, tmp_path
):
    one_size = export(tiny_checkpoint, tmp_path / "one", bits=3)
    flags = {tiny_checkpoint: ["--bits"], compact_checkpoint: ["--bpw"], one_size: []}
    for folder, expected in flags.items():
        card = (folder / "README.md").read_text("utf-8")
        assert "in about 0.6 GB of memory" in card
        assert [flag for flag in ("--bits", "--bpw") if flag in card] == expected


@pytest.mark.parametrize(
    "metadata", [b"license: [mit\n", b"a: &a [1]\nb: [*a, *a]\n", b"license: caf\xe9\n", b"- 1\n"]
)
def test_odd_metadata_stays_as_it_is(tmp_path, metadata):
    source = save_source(tmp_path / "source")
    (source / "README.md").write_bytes(b"---\n" + metadata + b"---\nCaf\xe9")
    card = (quantize_plainly(source, tmp_path / "out") / "README.md").read_bytes()
    assert card.startswith(b"---\n" + metadata + b"---\n") and card.endswith(b"\nCaf\xe9")


@pytest.mark.parametrize(
    ("data", "licence"),
    [
        (b"---\nlicense: mit # As before.\n---", "mit"),
        (b"---\nlicense: [mit, other]\n---", "mit"),
        (b"---\nlicense: Bob's terms\n---", "Bob's terms"),
        (b"---\nlicense:\tmit\t\n---", "mit"),
        (b"---\nname: &a mit\nlicense: *a\n---", "mit"),
        (b"---\nlicense: mit\nauthor: Ren\xe9\n---", "mit"),
        ("---\r\nlicense: mit\r\n---\r\n".encode("utf-16"), "mit"),
        (b"---\nlicense: null\n---", None),
        (b"license: in the body", None),
    ],
)
@pytest.mark.filterwarnings("error")
def test_labels_are_read_as_yaml(tmp_path, data, licence):
    (tmp_path / "README.md").write_bytes(data)
    assert read_card(tmp_path).labels().get("license") == licence


@pytest.mark.parametrize("metadata", ["license: [mit", "a: &a {x: y}\nb: {<<: [*a, *a]}"])
def test_labels_that_cannot_be_read_are_warned_of(tmp_path, metadata):
    (tmp_path / "README.md").write_text(f"---\n{metadata}\n---\n")
    with pytest.warns(UserWarning, match="not valid YAML"):
        assert read_card(tmp_path).labels() == {}


def test_a_classifier_with_no_card(tmp_path):
    source = save_source(tmp_path / "source", architectures=["LlamaForSequenceClassification"])
    card = (quantize_plainly(source, tmp_path / "out") / "README.md").read_text()
    assert "load(" in card and "anyprec chat" not in card and "card follows" not in card
