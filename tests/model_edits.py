"""Change a saved checkpoint in place."""

import json
from contextlib import contextmanager

from safetensors.torch import load_file, save_file


@contextmanager
def edit_tensors(folder, file="model.safetensors"):
    path = folder / file
    tensors = {name: value.clone() for name, value in load_file(path).items()}
    yield tensors
    save_file({name: value.contiguous() for name, value in tensors.items()}, path, {"format": "pt"})


def edit_config(folder, **settings):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | settings))
