"""Hub ids, against a small Hub on loopback, through the real client in a fresh process."""

import json
import re
import socket
from itertools import repeat
from types import SimpleNamespace

import numpy as np
import pytest
from handmade import UP, file_bytes, normal, quantize_plainly, save_source
from hub_support import COMMIT, quantize_each, run, run_command, run_python
from safetensors.numpy import save

from anyprec_quant.errors import AnyprecError
from anyprec_quant.source.hub import parse_address

NAME_THE_HUB = {"config.json": b"", "README.md": b""}  # So these differ from a folder's.


def test_only_what_the_index_lists_is_downloaded(hub, tmp_path):
    address = f"http://127.0.0.1:{hub.server_port}/org/model/tree/main"  # As a browser shows it.
    result = run(tmp_path, hub.server_port, address)
    assert result.returncode == 0, result.stderr
    assert hub.downloaded == set(file_bytes(tmp_path / "source"))
    local = quantize_plainly(tmp_path / "source", tmp_path / "local")
    written = file_bytes(tmp_path / "out")
    assert written | NAME_THE_HUB == file_bytes(local) | NAME_THE_HUB
    recipe = json.loads(written["config.json"])["quantization_config"]["recipe"]
    assert (recipe["source"], recipe["source_revision"]) == ("org/model", COMMIT)
    assert b"base_model: org/model\n" in written["README.md"]


@pytest.mark.parametrize("method", ["fp8", "fbgemm_fp8"])
def test_the_headers_say_whether_a_quantized_model_is_downloaded(hub, tmp_path, method):
    tensors = {UP: normal(8, 96, dtype="float8_e4m3fn"), f"{UP}_scale": np.ones(1, np.float32)}
    source = save_source(tmp_path / "fp8", tensors, 2, quantization_config={"quant_method": method})
    hub.files = file_bytes(source)
    result = run(tmp_path, hub.server_port, "org/model")
    if method == "fp8":
        local = quantize_plainly(source, tmp_path / "local")
        assert file_bytes(tmp_path / "out") | NAME_THE_HUB == file_bytes(local) | NAME_THE_HUB
        assert "Fetching" not in result.stderr  # A log gets lines, and no bar of the Hub's.
    else:
        assert "already quantized (fbgemm_fp8)" in result.stderr
        assert not any(name.endswith(".safetensors") for name in hub.downloaded)


def test_a_dry_run_downloads_no_weights(hub, tmp_path):
    result = run(tmp_path, hub.server_port, "org/model", "--dry-run", "--json")
    assert list(json.loads(result.stdout)["tensors"]) == [UP]
    assert not any(name.endswith(".safetensors") for name in hub.downloaded)
    assert "Fetching" not in result.stderr


@pytest.mark.parametrize("command", [["inspect"], ["export", "out"], ["evaluate", "--text=a.txt"]])
def test_a_checkpoint_is_read_at_its_revision(hub, tmp_path, command):
    (tmp_path / "a.txt").write_text("Some words.")
    arguments = [command[0], "org/model", *command[1:], "--revision=typo"]
    assert "no revision typo" in run_command(tmp_path, hub.server_port, *arguments).stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["org/gated"], "is gated"),
        (["org/unknown"], "no such model"),
        (["org/model", "--revision=typo"], "no revision typo"),
        (["./a/b/c"], "neither a folder nor a Hub id"),
    ],
)
def test_refusals_say_which(hub, tmp_path, arguments, cause):
    result = run(tmp_path, hub.server_port, *arguments)
    assert result.returncode == 1
    assert cause in result.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    ("address", "revision"),
    [
        ("https://huggingface.co/a/b", None),
        ("www.huggingface.co/a/b/?library=transformers#usage", None),
        ("https://hf.co/a/b/blob/main/config.json ", None),
        ("https://huggingface.co/a/b/discussions/3", None),
        ("https://huggingface.co/a/b.git", None),
        ("https://huggingface.co/a/b/tree/refs%2Fpr%2F3", "refs/pr/3"),
        ("https://huggingface.co/a/b/commit/abc", "abc"),
    ],
)
def test_an_address_is_its_id(address, revision):
    assert parse_address(address) == ("a/b", revision)


@pytest.mark.parametrize(
    ("address", "cause"),
    [
        ("https://huggingface.co/datasets/a/b", "not the address of a model"),
        ("https://example.org/a/b", "not the address of a model"),
        ("https://huggingface.co/a/b/tree/main/step-5", "inside a model's repository"),
        ("https://huggingface.co/a/b/tree/v1", "another revision"),
    ],
)
def test_an_address_of_something_else(address, cause):
    with pytest.raises(AnyprecError, match=cause):
        parse_address(address, "v2")


def test_a_busy_or_dropping_hub_is_asked_again_and_a_refusal_names_its_cause(hub, tmp_path):
    denial = {"X-Error-Message": "Enable access in your fine-grained token settings."}
    hub.failures = {
        "model-a/resolve/main": iter([(503, {}), (429, {"Retry-After": 20})]),
        "model-a/resolve/.*safetensors$": iter([(502, {})]),
        **{
            f"model-b/{place}": iter(["drop", "drop"])
            for place in ("resolve/main", "tree", ".*LICENSE", ".*0.safetensors", ".*index")
        },
        "model-c/resolve": repeat((403, denial)),
        "model-d": repeat((503, {})),
        "model-e/tree": repeat("drop"),
        "model-f/.*LICENSE": repeat("drop"),
    }
    calls = [(f"org/model-{letter}", None, {"dry_run": True}) for letter in "abcdef"]
    busy, dropping, denied, down, *lost = quantize_each(hub, tmp_path, *calls, HF_TOKEN="made-up")
    assert busy[0] == dropping[0] == "done" and max(busy[1]) >= 20
    assert not any(next(left, None) for place, left in hub.failures.items() if "model-b" in place)
    assert "the token in HF_TOKEN (403: Enable access" in denied[0] and not denied[1]
    assert "made-up" not in denied[0]
    assert "did not deliver org/model-d (503" in down[0] and down[1]
    assert all("the Hub cannot be reached" in refusal for refusal, _ in lost)


def test_a_cached_model_serves_when_the_hub_stalls_drops_or_is_down(hub, tmp_path):
    """Each is cached as transformers leaves it: with no licence, and perhaps no list of files."""
    names = [name for name in file_bytes(tmp_path / "source") if name != "LICENSE"]
    failures = {"a": "stall", "b": "stall", "c": "drop", "d": (503, {})}
    fetch = f"""
import huggingface_hub as hub
for letter in "acd":
    hub.snapshot_download("org/model-" + letter, allow_patterns={names})
for name in {names}:
    hub.hf_hub_download("org/model-b", name)
"""
    assert run_python(tmp_path, hub.server_port, fetch).returncode == 0
    hub.failures = {f"model-{letter}": repeat(failure) for letter, failure in failures.items()}
    calls = [(f"org/model-{letter}", letter, {}) for letter in failures]
    impatient = "from huggingface_hub import constants; constants.HF_HUB_ETAG_TIMEOUT = 0.1"
    outcomes = quantize_each(hub, tmp_path, *calls, before=impatient)
    assert outcomes == [["done", [1]]] * len(failures)


def test_an_adapter_beside_weights_is_refused_before_any_weights_are_downloaded(hub, tmp_path):
    hub.files |= {"adapter_config.json": b"{}", "adapter_model.safetensors": b"lora"}
    calls = [("org/model", output, {}) for output in ("out", "out.gguf")]
    for refusal, _ in quantize_each(hub, tmp_path, *calls):
        assert "both weights and an adapter" in refusal and "hf download org/model" in refusal
    assert hub.downloaded == {"config.json"}


def adapter_files(base, columns=96, **options):
    module = f"base_model.model.{UP.removesuffix('.weight')}"
    factors = {
        f"{module}.lora_A.weight": normal(2, columns),
        f"{module}.lora_B.weight": normal(8, 2),
    }
    config = {"peft_type": "LORA", "lora_alpha": 900, "base_model_name_or_path": base} | options
    return {
        "adapter_config.json": json.dumps(config).encode(),
        "adapter_model.safetensors": save(factors),
        "README.md": b"Tuned.",
    }


def test_an_adapter_is_merged_into_its_base_and_recorded_as_the_origin(hub, tmp_path):
    in_trainers_cache = f"/home/trainer/hub/models--org--model/snapshots/{COMMIT}"
    hub.repositories = {
        "org/model-lora": adapter_files("org/model", revision="v1") | {"m.gguf": b"x"},
        "org/model-cached": adapter_files(in_trainers_cache),
        "org/model-lost": adapter_files("/home/trainer/base"),
    }
    models = ["org/model-lora", "org/model-cached", "org/model+org/model-lost"]
    calls = [(model, f"out-{number}", {}) for number, model in enumerate(models)]
    assert [outcome for outcome, _ in quantize_each(hub, tmp_path, *calls)] == ["done"] * 3
    hub.failures = {"": repeat((500, {}))}
    offline = quantize_each(hub, tmp_path, (models[0], "out-3", {}), HF_HUB_OFFLINE="1")
    assert offline == [["done", []]] and "m.gguf" not in hub.downloaded

    (tmp_path / "local").mkdir()
    for name, data in adapter_files(str(tmp_path / "source")).items():
        (tmp_path / "local" / name).write_bytes(data)
    expected = file_bytes(quantize_plainly(tmp_path / "local", tmp_path / "expected"))
    unmerged = file_bytes(quantize_plainly(tmp_path / "source", tmp_path / "unmerged"))
    assert expected["model.safetensors"] != unmerged["model.safetensors"]
    # With another base than its own, the adapter's id would name another model.
    for number, origin in enumerate([*models[:2], None, models[0]]):
        written = file_bytes(tmp_path / f"out-{number}")
        assert written | NAME_THE_HUB == expected | NAME_THE_HUB
        recipe = json.loads(written["config.json"])["quantization_config"]["recipe"]
        assert recipe.get("source") == origin
        assert f"base_model: {origin or 'org/model'}\n".encode() in written["README.md"]


def test_an_adapter_is_refused_before_its_base_is_downloaded(hub, tmp_path):
    packed = {f"{UP}.absmax": normal(4)}
    bitsandbytes = save_source(tmp_path / "bnb", packed, quantization_config={"load_in_4bit": True})
    pickled = adapter_files("org/model")
    pickled["adapter_model.bin"] = pickled.pop("adapter_model.safetensors")
    cases = {
        "org/model-a": (adapter_files("org/model-unsloth-bnb-4bit"), "in org/model+org/model-a."),
        "org/model-b": (pickled, "pickled weights"),
        "org/model-c": (adapter_files("org/model", columns=64), "does not fit"),
        "org/model-d": (adapter_files("org/model", revision="typo"), "no revision typo"),
        "org/model-e": (adapter_files("org/model", revision="../x"), "bad revision"),
        # A stranger's adapter must not reach the model in this folder, by any of its names.
        "org/model-f": (adapter_files(str(tmp_path / "source")), "a folder of its trainer's"),
        "org/model-g": (adapter_files("./source"), "a folder of its trainer's"),
        "org/model-h": (adapter_files("source"), "no such model"),
    }
    hub.repositories = {name: files for name, (files, _) in cases.items()}
    hub.repositories["org/model-unsloth-bnb-4bit"] = file_bytes(bitsandbytes)
    outcomes = quantize_each(hub, tmp_path, *((name, "out", {}) for name in cases))
    for (_, cause), (refusal, _) in zip(cases.values(), outcomes, strict=True):
        assert cause in refusal
    assert not any(re.match(r"model.*safetensors$|.*\.bin", name) for name in hub.downloaded)


def test_a_file_that_the_hub_withholds_is_not_left_out(hub, tmp_path):
    hub.files["chat_template.jinja"] = b"{{ messages }}"
    hub.failures = {"chat_template": repeat((503, {}))}
    [(refusal, _)] = quantize_each(hub, tmp_path, ("org/model", "out", {}))
    assert "Run this again later" in refusal and not (tmp_path / "out").exists()
    hub.failures.clear()
    hub.downloaded.clear()
    assert run(tmp_path, hub.server_port, "org/model").returncode == 0
    assert (tmp_path / "out/chat_template.jinja").exists() and "config.json" not in hub.downloaded


def test_what_would_stop_any_output_is_found_before_the_download(hub, tiny_llama, tmp_path):
    hub.files = file_bytes(tiny_llama)
    shard = len(hub.files["model.safetensors"])
    save_source(tmp_path / "other")
    (tmp_path / "bad.jsonl").write_text('{"text": "cut short')
    (tmp_path / "full").mkdir()
    # The cache has room for the download but not for the output too, when it is first asked.
    full_disks = f"""
import pathlib, shutil
usage = shutil.disk_usage(".")
once = {{"hub": {shard} + 1000}}
free = lambda name: 1000 if name == "full" else once.pop(name, usage.free)
shutil.disk_usage = lambda path: usage._replace(free=free(pathlib.Path(path).name))
"""
    cases = [("The download needs", "m.gguf", {})]
    for name, flags in (("m.gguf", {}), ("plain", {}), ("compact", {"compact": True})):
        cases += [
            ("The output needs", f"full/new/{name}", flags),
            ("has no importance for", name, flags | {"importance": "other/model.safetensors"}),
            ("is not a folder that you can write to", f"bad.jsonl/{name}", flags),
            ("is not valid JSON", name, flags | {"calibration": "bad.jsonl"}),
            ("device", name, flags | {"calibration": "builtin", "device": "nowhere"}),
        ]
    calls = [("org/model", *arguments) for _, *arguments in cases]
    outcomes = quantize_each(hub, tmp_path, *calls, before=full_disks)
    for (cause, *_), (refusal, _) in zip(cases, outcomes, strict=True):
        assert cause in refusal
    assert "model.safetensors" not in hub.downloaded


def test_no_network(tmp_path):
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        gone = SimpleNamespace(server_port=unanswered.getsockname()[1])
        [(refusal, _)] = quantize_each(gone, tmp_path, ("org/model", "out", {}))
    assert "the Hub cannot be reached" in refusal


def test_the_callers_token_and_cache_are_used_and_the_network_can_be_forbidden(hub, tmp_path):
    hub.files = file_bytes(quantize_plainly(tmp_path / "source", tmp_path / "packed"))
    code = (
        "from anyprec_quant.formats.opening import open_checkpoint\n"
        "from anyprec_quant.source.source import HubAccess\n"
        "print(open_checkpoint('org/model', access=HubAccess('made-up', 'mine', {})).folder)"
    )
    refused = run_python(tmp_path, hub.server_port, code.format(True))
    assert "local_files_only forbids" in refused.stderr and not hasattr(hub, "tokens")
    online = run_python(tmp_path, hub.server_port, code.format(False))
    assert online.stdout.startswith(str(tmp_path / "mine")), online.stderr
    assert "Bearer made-up" in hub.tokens and not (tmp_path / "home/hub").exists()
    hub.tokens.clear()
    assert run_python(tmp_path, hub.server_port, code.format(True)).stdout == online.stdout
    assert not hub.tokens


def test_other_weights_are_named_and_never_downloaded_but_a_modules_are_kept(hub, tmp_path):
    strays = {"m.Q4.llamafile": b"x", "train.py": b"x", "step-5/optimizer.pt": b"x"}
    module = {"2_Dense/config.json": b"{}", "2_Dense/model.safetensors": b"dense"}
    hub.files |= strays | module | {"step-5/config.json": b"{}", "tokenizer.model": b"x"}
    hub.files |= {"step.py": b"from .more import A", "more.py": b""}
    hub.files["modules.json"] = b'[{"path": ""}, {"path": "2_Dense", "type": "step.Step"}]'
    assert run(tmp_path, hub.server_port, "org/model", "--dry-run").returncode == 0
    assert not hub.downloaded & {*strays, *module}
    errors = run(tmp_path, hub.server_port, "org/model").stderr
    assert not hub.downloaded & {*strays, "step-5/config.json"}
    written = file_bytes(tmp_path / "out")
    assert module.items() <= written.items() and {"tokenizer.model", "more.py"} < written.keys()
    assert errors.count("Left out") == 1 and "Warning" not in errors
    assert "m.Q4.llamafile, original/, pytorch_model.bin, step-5/, train.py." in errors


@pytest.mark.parametrize(
    "names", [["m.gguf"], ["Q4/m-1-of-2.GGUF", "config.json", "README.md"], ["m.llamafile"]]
)
def test_a_repository_of_only_gguf(hub, tmp_path, names):
    hub.files = dict.fromkeys(names, b"{}")
    (line,) = run(tmp_path, hub.server_port, "org/model", "--dry-run").stderr.splitlines()
    assert "org/model holds GGUF weights" in line and hub.downloaded <= {"config.json"}


@pytest.mark.parametrize(
    ("fetch", "named"),
    [
        ("hub.snapshot_download('org/model', allow_patterns=names)", "LICENSE, README.md,"),
        ("[hub.hf_hub_download('org/model', name) for name in names]", "README.md and perhaps"),
    ],
)
def test_offline_with_only_what_transformers_caches(hub, tmp_path, fetch, named):
    names = [name for name in file_bytes(tmp_path / "source") if name != "LICENSE"]
    hub.files["README.md"] = b"A card."
    run_python(tmp_path, hub.server_port, f"import huggingface_hub as hub; names={names}; {fetch}")
    result = run(tmp_path, hub.server_port, "org/model", HF_HUB_OFFLINE="1")
    assert result.returncode == 0, result.stderr
    assert result.stderr.count(f"lacks {named}") == 1
