"""Real Ollama, for the tests that need it. `.ci/run` installs it where it can.

Mark a test with `needs_ollama` and take the fixture `ollama`, which conftest.py provides.
"""

import itertools
import json
import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path

import psutil
import pytest

# The folder of the program `ollama`. Without it, that is looked for on the PATH.
PROGRAM = shutil.which("ollama", path=os.environ.get("OLLAMA_BIN"))

needs_ollama = pytest.mark.skipif(
    PROGRAM is None, reason="Ollama is not installed: set OLLAMA_BIN to the folder of its program"
)

_LOOPBACK = "127.0.0.1"
_QUICK = {"num_thread": 1, "num_ctx": 8192}


class OllamaError(Exception):
    """Ollama refused a request."""


class Ollama:
    """A client of a server that `running_ollama` started."""

    def __init__(self, home, port):
        self.home = home
        self.port = port
        self.environment = {
            "HOME": str(home),
            "OLLAMA_HOST": f"{_LOOPBACK}:{port}",
            "OLLAMA_NO_CLOUD": "1",
            "OLLAMA_MAX_LOADED_MODELS": "1",
        }
        if "TZ" in os.environ:  # Templates tell the date.
            self.environment["TZ"] = os.environ["TZ"]
        self._names = (f"model{number}" for number in itertools.count())

    def run(self, *arguments, folder=None):
        """Run the command `ollama` in `folder`, and return what it printed to stdout."""
        run = subprocess.run(
            [PROGRAM, *map(str, arguments)],
            env=self.environment,
            cwd=folder,
            capture_output=True,
            stdin=subprocess.DEVNULL,
            timeout=300,
        )
        assert run.returncode == 0, run.stderr.decode(errors="replace")[-3000:]
        return run.stdout.decode(errors="replace")

    def create(self, path):
        """Make a model of a Modelfile, or of a GGUF file alone, and return its name."""
        name = next(self._names)
        if Path(path).suffix == ".gguf":
            modelfile = self.home / f"{name}.Modelfile"
            modelfile.write_text(f"FROM {Path(path).resolve()}\n")
            path = modelfile
        self.run("create", name, "-f", path)
        return name

    def show(self, model):
        """A model's template, system prompt, parameters and capabilities."""
        return self.post("show", model=model)

    def chat(self, model, messages, options=None, **request):
        """The whole answer of /api/chat."""
        options = _QUICK | (options or {})
        return self.post("chat", model=model, messages=messages, options=options, **request)

    def render(self, model, messages, **request):
        """The text of a chat's prompt, without a start token that the tokenizer adds."""
        answer = self.chat(model, messages, _debug_render_only=True, **request)
        return answer["_debug_info"]["rendered_template"]

    def count_chat_tokens(self, model, messages, **request):
        """How many tokens the model reads for a chat, with any start token."""
        return self.chat(model, messages, {"num_predict": 1}, **request)["prompt_eval_count"]

    def tokens(self, model, text):
        """The tokens of a text, without a start token that the tokenizer adds.

        Ollama shows tokens only as the `context` of an answer: the prompt and the answer,
        tokenized again. So every token is made to stop the answer, which leaves it empty.
        """
        answer = self._generate(model, text)
        assert answer["response"] == ""
        return answer["context"]

    def count_tokens(self, model, text):
        """How many tokens the model reads for a text, with any start token."""
        return self._generate(model, text)["prompt_eval_count"]

    def top_logprobs(self, model, text):
        """The 20 highest log probabilities of the token that follows a text."""
        request = {"raw": True, "logprobs": True, "top_logprobs": 20}
        request["format"] = "json"  # Ollama gives none for a token that is half a character.
        options = _QUICK | {"num_predict": 1}
        answer = self.post("generate", model=model, prompt=text, options=options, **request)
        return [entry["logprob"] for entry in answer["logprobs"][0]["top_logprobs"]]

    def post(self, endpoint, **request):
        connection = HTTPConnection(_LOOPBACK, self.port, timeout=300)
        try:
            connection.request("POST", f"/api/{endpoint}", json.dumps({"stream": False} | request))
            answer = json.load(connection.getresponse())
        finally:
            connection.close()
        if "error" in answer:
            raise OllamaError(answer["error"])
        return answer

    def _generate(self, model, text):
        options = _QUICK | {"num_predict": 2, "stop": [""]}
        bare = "{{ .Prompt }}"
        return self.post("generate", model=model, prompt=text, template=bare, options=options)


@contextmanager
def running_ollama(home):
    """Start a server on a free port of the loopback, with its models and its log in `home`."""
    with socket.socket() as probe:
        probe.bind((_LOOPBACK, 0))
        ollama = Ollama(home, probe.getsockname()[1])
    log = home / "server.log"
    with log.open("wb") as file:
        server = psutil.Popen(
            [PROGRAM, "serve"],
            env=ollama.environment,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
        )
    try:
        while not _is_listening(ollama.port):
            assert server.poll() is None, log.read_text(errors="replace")[-3000:]
            time.sleep(0.05)
        yield ollama
    finally:
        server.terminate()  # It stops its runners first.
        server.wait(60)


def _is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((_LOOPBACK, port)) == 0
