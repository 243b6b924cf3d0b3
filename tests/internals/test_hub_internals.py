"""What fetching a model in two steps assumes of huggingface_hub, against a Hub on loopback."""

import os
import subprocess
import sys
import threading
from http.server import ThreadingHTTPServer

import pytest
from handmade import UP, file_bytes, save_source
from hub_support import COMMIT, Hub

OPEN = """
import sys
from anyprec_quant import AnyprecError
from anyprec_quant.source.source import open_source
for amount in sys.argv[1:]:
    try:
        source = open_source("org/model", headers_only=amount == "headers")
        print(source.folder.name, *source.tensors)
    except AnyprecError as error:
        print(error)
"""


@pytest.fixture
def hub(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.files = file_bytes(save_source(tmp_path / "source"))
        server.downloaded = set()
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()


def opened(hub, tmp_path, *amounts, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("HF_")} | variables
    environment |= {"HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}", "HF_HOME": str(tmp_path)}
    command = [sys.executable, "-c", OPEN, *amounts]
    return subprocess.check_output(command, env=environment, cwd=tmp_path, text=True).splitlines()


def test_a_snapshot_is_named_after_its_commit_and_serves_offline(hub, tmp_path):
    """Though it lacks a file, and though the shard's name reads as a pattern."""
    hub.files["model[1].safetensors"] = hub.files.pop("model.safetensors")
    index = f'{{"weight_map": {{"{UP}": "model[1].safetensors"}}}}'
    hub.files |= {"model.safetensors.index.json": index.encode(), "pytorch_model.bin": b"stray"}
    assert opened(hub, tmp_path, "all") == [f"{COMMIT} {UP}"]
    assert opened(hub, tmp_path, "all", HF_HUB_OFFLINE="1") == [f"{COMMIT} {UP}"]


def test_a_repository_without_safetensors_is_not_taken_for_a_network_fault(hub, tmp_path):
    hub.files["pytorch_model.bin"] = hub.files.pop("model.safetensors")
    dry, real = opened(hub, tmp_path, "headers", "all")
    assert "lacks its safetensors weights" in dry
    assert "has no model.safetensors" in real
