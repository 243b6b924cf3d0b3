"""One real server for each module, whose model a test can script."""

import pytest
from server_support import CONTEXT, KEY, PAGE, TOKENIZER, chatter, serving


@pytest.fixture(scope="session")
def served_checkpoint(tmp_path_factory):
    return chatter(tmp_path_factory.mktemp("served"))


@pytest.fixture(scope="module")
def shared(served_checkpoint):
    limits = {"bits": 6, "max_context": CONTEXT, "max_batch": 3, "max_queue": 2}
    with serving(served_checkpoint, api_key=KEY, allow_origin=[PAGE], **limits) as served:
        yield served


@pytest.fixture
def server(shared):
    yield shared
    shared.reset()


@pytest.fixture
def prompts(server):
    """The text of each prompt that the model gets."""
    seen = []

    def note(sequence, _):
        if not sequence.new_tokens:
            seen.append(TOKENIZER.decode(sequence.prompt))

    server.before_token = note
    return seen
