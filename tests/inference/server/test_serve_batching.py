"""Requests that run together, wait, go away or fail."""

import gc
import json
import weakref
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
import torch
from server_support import (
    GREEDY,
    HI,
    generated,
    sent,
    wait_until,
)

pytestmark = pytest.mark.filterwarnings("ignore:deprecated$", "ignore:.*no chat template")


def test_requests_run_together_at_their_own_widths_and_the_queue_is_bounded(server):
    def ask(bits):
        return server.chat(model=f"packed@{bits}", **GREEDY).choices[0].message.content

    widths = [3, 6, 4, 3, 6]
    wanted = [result.text for result in generated(server, widths)]
    with ThreadPoolExecutor(5) as clients:
        with server.held() as order:
            answers = clients.map(ask, widths)
            server.wait_for_requests(5)
            with pytest.raises(openai.RateLimitError):
                ask(5)
        assert list(answers) == wanted and len(set(wanted)) == 3
    spans = [(order.index(each), len(order) - order[::-1].index(each)) for each in set(order)]
    assert max(sum(start <= now < stop for start, stop in spans) for now in range(len(order))) == 3


def test_many_choices_do_not_starve_a_later_request(server):
    server.say("abcd")
    with ThreadPoolExecutor(2) as clients, server.held() as order:
        many = clients.submit(server.complete, n=12, max_tokens=3)
        wait_until(lambda: order)
        one = clients.submit(server.complete, prompt="Late", max_tokens=3, seed=1)
        server.wait_for_requests(2)
    assert len(many.result().choices) == 12 and one.result().choices[0].text == "abc"
    started = list(dict.fromkeys(order))
    assert [each.is_repeatable for each in started].index(True) < 6


def test_a_request_takes_a_place_from_one_that_fills_the_batch(server):
    options = {"n": 3, "max_tokens": 12, "temperature": 1, "seed": 1, "logprobs": 0}
    alone = server.complete(**options).choices
    with ThreadPoolExecutor(2) as clients, server.held() as order:
        many = clients.submit(server.complete, **options)
        wait_until(lambda: order)
        clients.submit(server.complete, prompt="Late", max_tokens=1)
        server.wait_for_requests(2)
    assert many.result().choices == alone
    assert [each.is_repeatable for each in order].index(False) < 12


def test_more_large_requests_than_places_take_turns(server):
    server.say("ab")
    with ThreadPoolExecutor(4) as clients, server.held() as order:
        for count in range(1, 4):
            clients.submit(server.complete, n=9, max_tokens=1)
            server.wait_for_requests(count)
        clients.submit(server.complete, max_tokens=1, seed=1)
        server.wait_for_requests(4)
    assert len(order) == 28 and [each.is_repeatable for each in order].index(True) < 10


@pytest.mark.parametrize("stream", [False, True])
def test_work_stops_when_a_client_goes_away_and_nothing_of_it_is_kept(server, stream):
    body = json.dumps({"model": "packed", "messages": HI, "n": 9, "stream": stream})
    with server.held() as order:
        with sent(server.address, body):
            wait_until(lambda: order)
        wait_until(lambda: not server.requests)
    server.complete(max_tokens=1)
    assert len(order) <= 4
    kept = weakref.WeakSet(order[:-1])
    order.clear()
    server.complete(max_tokens=1)
    gc.collect()
    assert not kept


@pytest.mark.parametrize("stream", [False, True])
def test_a_failure_ends_only_its_own_request(server, stream):
    for fault, cause in [
        (lambda *_: 1 / 0, "The model failed"),
        (lambda _, logits: logits.fill_(torch.nan), "logits are NaN"),
    ]:
        server.before_token = fault
        with pytest.raises(openai.APIError, match=cause):
            list(server.complete(n=2, stream=stream))
    server.reset()
    server.say("x" * 20)
    assert server.complete().usage.completion_tokens == 16
