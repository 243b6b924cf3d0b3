"""The small Hub, serving a model in two shards."""

import threading
from http.server import ThreadingHTTPServer

import pytest
from handmade import UP, file_bytes, normal, save_source
from hub_support import Hub


@pytest.fixture
def hub(tmp_path):
    tensors = {UP: normal(8, 96), "model.norm.weight": normal(96)}
    source = save_source(tmp_path / "source", tensors, shards=2)
    (source / "LICENSE").write_text("Some terms.")
    strays = ["consolidated.safetensors", "pytorch_model.bin", "original/params.json"]
    with ThreadingHTTPServer(("127.0.0.1", 0), Hub) as server:
        server.files = file_bytes(source) | dict.fromkeys(strays, b"stray")
        server.downloaded = set()
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server
        server.shutdown()
