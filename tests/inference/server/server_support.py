"""A real server on loopback, whose tiny model a test can hold still or tell what to say."""

import http.client
import json
import queue
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import openai
import pytest
import torch
from chat_support import VOCABULARY, tokenizer_with
from runtime_support import quantized

from anyprec_quant import generate, serve
from anyprec_quant.inference.engine.sequence import Sequence
from anyprec_quant.inference.server.batching import Batch

HI = [{"role": "user", "content": "Hi"}]
KEY = "made-up"
PAGE = "https://app.example"
PATIENCE = 300  # Seconds, so that a fault fails and does not hang.
TOKENIZER = tokenizer_with("hermes")
CONTEXT = 1600
THOUGHT = "<think>\nEasy.\n</think>\n\n"
GREEDY = {"temperature": 0, "max_tokens": 12}


def generated(server, bits, **options):
    """What `generate` answers, with the server's checkpoint."""
    return generate(server.checkpoint, "Hi", bits=bits, max_new_tokens=12, **options)


def connect(address, key=KEY):
    direct = openai.DefaultHttpxClient(trust_env=False)  # No proxy.
    return openai.OpenAI(
        base_url=address, api_key=key, max_retries=0, timeout=PATIENCE, http_client=direct
    )


def wait_until(condition):
    for _ in range(100 * PATIENCE):
        if condition():
            return
        threading.Event().wait(0.01)
    raise TimeoutError


@contextmanager
def sent(address, body, path="/v1/chat/completions", method="POST", **headers):
    url = urlsplit(address)
    connection = http.client.HTTPConnection(url.hostname, url.port, timeout=PATIENCE)
    try:
        connection.request(method, path, body, {"Authorization": f"Bearer {KEY}"} | headers)
        yield connection
    finally:
        connection.close()


def error_of(address, body, path="/v1/chat/completions", **headers):
    with sent(address, body, path, **headers) as connection:
        response = connection.getresponse()
        return response.status, json.load(response)["error"]["code"]


def chatter(folder):
    """Its files name only </s> as the end, the stop string END, and a temperature near 0."""
    settings = {"dtype": torch.float32, "initializer_range": 0.2, "max_position_embeddings": 2048}
    checkpoint = quantized(folder, vocab_size=VOCABULARY, num_hidden_layers=1, **settings)
    TOKENIZER.save_pretrained(checkpoint)
    own = {"stop_strings": ["END"], "temperature": 1e-6, "do_sample": True}
    (checkpoint / "generation_config.json").write_text(json.dumps(own))
    return checkpoint


class Served:
    def __init__(self, checkpoint):
        self.checkpoint = checkpoint
        self.batch = None
        self.is_closing = False
        self.reset()

    def reset(self):
        self.script = []
        self.before_token = lambda sequence, logits: None

    def say(self, text):
        """Make these the likeliest tokens. A grammar can still forbid them."""
        self.script = TOKENIZER.encode(text)

    def chat(self, **options):
        return self.client.chat.completions.create(**{"model": "packed", "messages": HI} | options)

    def complete(self, **options):
        return self.client.completions.create(**{"model": "packed", "prompt": "Hi"} | options)

    @property
    def requests(self):
        return self.batch._queue._requests

    def wait_for_requests(self, count):
        """Wait until so many are ready for the model."""
        wait_until(lambda: sum(bool(each.completions) for each in self.requests) == count)

    @contextmanager
    def held(self):
        """Stop the model at its next token. Gives a list that gets each token's sequence."""
        sequences = []
        free = threading.Event()
        self.before_token = lambda sequence, _: (sequences.append(sequence), free.wait(PATIENCE))
        try:
            yield sequences
        finally:
            free.set()


@contextmanager
def serving(checkpoint, **options):
    """On a thread."""
    served = Served(checkpoint)
    ready = queue.Queue()
    run = Batch.run
    advance = Sequence.advance

    def watched(batch):
        served.batch = served.batch or batch
        if served.is_closing and batch is served.batch:
            raise KeyboardInterrupt
        run(batch)

    def scripted(sequence, logits):
        logits = logits.to(torch.float32, copy=True)
        logits[logits.argmax()] += 3e-5  # bfloat16 has ties, which any temperature draws among.
        logits[served.script[len(sequence.new_tokens) :][:1]] += 1000
        served.before_token(sequence, logits)
        advance(sequence, logits)

    def main():
        try:
            with suppress(KeyboardInterrupt):
                serve(checkpoint, port=0, on_ready=lambda url, _: ready.put(url), **options)
        finally:
            ready.put(None)

    with pytest.MonkeyPatch.context() as patch, ThreadPoolExecutor(1) as thread:
        patch.setattr(Batch, "run", watched)
        patch.setattr(Sequence, "advance", scripted)
        running = thread.submit(main)
        served.address = ready.get(timeout=PATIENCE) or running.result()
        try:
            with connect(served.address) as served.client:
                served.complete(max_tokens=1)
                yield served
        finally:
            served.is_closing = True
        running.result()
