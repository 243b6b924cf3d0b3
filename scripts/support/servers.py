"""Start an OpenAI-style server on loopback, and time its answers as a client sees them."""

import http.client
import json
import socket
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from typing import Any, NamedTuple

import psutil

HOST = "127.0.0.1"


class TimedAnswer(NamedTuple):
    text: str
    prompt_tokens: int
    new_tokens: int
    first_seconds: float
    """From the request to the first text."""
    tokens_per_second: float
    """Of those after the first."""


class Server(NamedTuple):
    process: psutil.Popen
    port: int
    model: str

    def chat(self, turns: list[str], tokens: int) -> TimedAnswer:
        """The turns are the user's and the model's, by turns."""
        roles = ("user", "assistant")
        body = {
            "model": self.model,
            "messages": [{"role": roles[n % 2], "content": text} for n, text in enumerate(turns)],
            "max_tokens": tokens,
            "temperature": 0,
            "stream": True,
            "stream_options": {"include_usage": True},
        }
        pieces = []
        times = []
        start = time.perf_counter()
        with closing(http.client.HTTPConnection(HOST, self.port)) as connection:
            connection.request("POST", "/v1/chat/completions", json.dumps(body))
            for line in connection.getresponse():
                if line.startswith(b"data: {"):
                    chunk = json.loads(line.removeprefix(b"data: "))
                    if chunk["choices"] and (piece := chunk["choices"][0]["delta"].get("content")):
                        pieces.append(piece)
                        times.append(time.perf_counter())
        read = chunk["usage"]["prompt_tokens"]
        written = chunk["usage"]["completion_tokens"]
        rate = (len(times) - 1) / (times[-1] - times[0]) if times[1:] else 0
        return TimedAnswer("".join(pieces), read, written, times[0] - start, rate)

    def throughput(self, prompts: list[str], tokens: int, clients: int) -> float:
        """New tokens a second in all, with the time for the prompts counted."""
        start = time.perf_counter()
        with ThreadPoolExecutor(clients) as pool:
            answers = list(pool.map(lambda prompt: self.chat([prompt], tokens), prompts))
        return sum(answer.new_tokens for answer in answers) / (time.perf_counter() - start)


@contextmanager
def serving(*command: object) -> Iterator[Server]:
    with socket.create_server((HOST, 0)) as probe:
        port = probe.getsockname()[1]
    words = [*map(str, command), "--host", HOST, "--port", str(port)]
    with psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            while (models := _models(port)) is None:
                if process.poll() is not None:
                    raise SystemExit(f"Error: this failed: {' '.join(words)}")
                time.sleep(0.2)
            yield Server(process, port, models["data"][0]["id"])
        finally:
            process.terminate()


def _models(port: int) -> Any:
    """None until the model is loaded."""
    with suppress(OSError), closing(http.client.HTTPConnection(HOST, port)) as connection:
        for path in ("/health", "/v1/models"):
            connection.request("GET", path)
            response = connection.getresponse()
            found = response.read()
            if response.status != 200:
                return None
        return json.loads(found)
    return None
