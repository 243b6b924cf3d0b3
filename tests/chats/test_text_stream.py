from hypothesis import given
from hypothesis import strategies as st
from tiny import byte_tokenizer
from tokenizers import Tokenizer, decoders, models
from transformers import PreTrainedTokenizerFast

from anyprec_quant.chats.answer_stream import AnswerStream, StopFilter
from anyprec_quant.chats.prompts import Prompt, encode_chat

BYTES = byte_tokenizer()
LETTERS = "abé€"


def streamed(tokenizer, prompt, tokens):
    stream = AnswerStream(tokenizer, prompt)
    deltas = [delta for token in tokens if not stream.stopped for delta in stream.add(token)]
    pieces = [delta.text for delta in deltas + stream.close()]
    assert "".join(pieces) == stream.content
    return pieces


@given(st.text(LETTERS, max_size=12), st.text(LETTERS, min_size=1, max_size=3))
def test_the_text_ends_before_a_stop_and_no_character_is_split(text, stop):
    pieces = streamed(BYTES, Prompt(BYTES.encode("€"), stops=(stop,)), BYTES.encode(text))
    assert "".join(pieces) == text.partition(stop)[0]


@given(st.lists(st.text("ab", max_size=4)), st.lists(st.text("ab", min_size=1, max_size=4)))
def test_several_stops_do_not_depend_on_the_cuts(pieces, stops):
    def passed(pieces):
        stop_filter = StopFilter(stops)
        return "".join(map(stop_filter.add, pieces)) + stop_filter.flush()

    text = "".join(pieces)
    ends = sorted((text.index(s) + len(s), text.index(s)) for s in stops if s in text)
    assert passed(pieces) == passed([text]) == (text[: ends[0][1]] if ends else text)


def test_text_is_held_back_no_longer_than_need_be():
    assert streamed(BYTES, Prompt([0], stops=("bc",)), BYTES.encode("abab")) == ["a", "ba", "b"]


def test_a_special_token_is_a_stop_only_as_a_whole():
    tokens = BYTES.encode("a<s>b")
    assert streamed(BYTES, Prompt([0], stops=("<s>",)), tokens) == ["a"]
    assert streamed(BYTES, Prompt([0], stops=("s",)), tokens) == ["a", "b"]


def test_a_continuation_keeps_sentencepieces_space():
    backend = Tokenizer(models.WordLevel({"▁Once": 0, "▁upon": 1, "▁a": 2}, "▁a"))
    backend.decoder = decoders.Metaspace()
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend)
    assert streamed(tokenizer, Prompt([0]), [1, 2]) == [" upon", " a"]
    assert streamed(tokenizer, Prompt([0], continues=False), [1, 2]) == ["upon", " a"]


def test_a_transcripts_answer_is_its_first_line():
    prompt = encode_chat(BYTES, [{"role": "user", "content": "Hi"}], "")
    assert "".join(streamed(BYTES, prompt, BYTES.encode(" \n\nHello.\nUser: Bye"))) == "Hello."
