"""Find a model's chat template, and write chats out with it as a server would."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from anyprec_quant.checkpoints.documents import read_json
from anyprec_quant.checkpoints.text import Chat, Omissions
from anyprec_quant.errors import AnyprecError, first_line

# Where processors keep a template that the tokenizer does not read.
PROCESSOR_FILES = ("chat_template.json", "processor_config.json", "preprocessor_config.json")
REASONING = ("reasoning_content", "reasoning", "thinking")
MARK = "anyprecmark"
# Goes before a template that takes content only as a list of parts, as many vision models' do.
STRINGS_TO_PARTS = (
    "{%- set anyprec = namespace(turns=[]) -%}{%- for turn in messages -%}"
    "{%- set anyprec.turns = anyprec.turns + [dict(turn, content=[{'type': 'text', 'text': "
    "turn['content']}]) if turn['content'] is string else turn] -%}"
    "{%- endfor -%}{%- set messages = anyprec.turns %}"
)


def attach_template(tokenizer: Any, folder: Path) -> None:
    """Give the tokenizer its processor's template if it has none, in a form that takes strings."""
    if not tokenizer.chat_template:
        tokenizer.chat_template = _processor_template(folder)
    templates = tokenizer.chat_template
    if isinstance(templates, dict):
        tokenizer.chat_template = {k: _for_strings(tokenizer, v) for k, v in templates.items()}
    elif templates:
        tokenizer.chat_template = _for_strings(tokenizer, templates)


def _processor_template(folder: Path) -> str | dict[str, str] | None:
    for path in (folder / name for name in PROCESSOR_FILES):
        found = read_json(path).get("chat_template") if path.is_file() else None
        if isinstance(found, list) and all(isinstance(entry, dict) for entry in found):
            found = {str(entry.get("name")): entry.get("template") for entry in found}
        if not found:
            continue
        templates = found.values() if isinstance(found, dict) else [found]
        if not all(isinstance(template, str) for template in templates):
            raise AnyprecError(f"The chat_template in {path} is not text. Download it again.")
        return found
    return None


def _for_strings(tokenizer: Any, template: str) -> str:
    """The template itself, unless it shows more turns when their strings come as parts."""

    def shown(candidate: str) -> int:
        count = 0
        for roles in (["user"], ["system", "user", "assistant"]):
            probe = [{"role": role, "content": MARK} for role in roles]
            with suppress(Exception):  # a template can raise anything
                text = tokenizer.apply_chat_template(probe, chat_template=candidate, tokenize=False)
                if f"'{MARK}'" not in text and f'"{MARK}"' not in text:  # It printed the list.
                    count += text.count(MARK)
        return count

    return max((template, STRINGS_TO_PARTS + template), key=shown)


def render_chat(chat: Chat, tokenizer: Any, omissions: Omissions) -> tuple[str, bool]:
    """The chat as text, and whether the template wrote it, special tokens and all."""
    contents = [message["content"] for message in chat.messages]
    if chat.paired and _opens_with_special_token(contents[0].lstrip(), tokenizer):
        return "".join(contents), False  # A template has already been over this prompt.
    if not tokenizer.chat_template:
        if not chat.paired:
            raise AnyprecError(
                f"{chat.where} is a chat, but this tokenizer has no chat template. Write each "
                'chat out as a "text" field, or put a chat_template.jinja in the model\'s folder.'
            )
        omissions.add("The tokenizer has no chat template, so {} became plain text", chat.where)
        return _join_plainly(contents), False
    failure = None
    # Most templates take a call's arguments as an object, and some only as a string.
    for messages in (chat.messages, _with_string_arguments(chat.messages)):
        try:
            text = tokenizer.apply_chat_template(messages, tools=chat.tools, tokenize=False)
        except Exception as error:  # a template can raise anything
            failure = failure or error
            continue
        for lost in _lost(messages, chat.tools, tokenizer):
            omissions.add(f"The model's chat template leaves out {lost} of {{}}", chat.where)
        return text, True
    raise AnyprecError(
        f"{chat.where}: the model's chat template rejects a chat "
        f'({first_line(failure or Exception())}). Correct it, or write it out as a "text" field.'
    ) from failure


def _opens_with_special_token(text: str, tokenizer: Any) -> bool:
    if text[:1].isalnum():  # Listing the added tokens is slow where there are thousands.
        return False
    added = (token.content for token in tokenizer.added_tokens_decoder.values() if token.special)
    return text.startswith(tuple(filter(str.strip, (*tokenizer.all_special_tokens, *added))))


def _join_plainly(contents: list[str]) -> str:
    """A line for each, unless the data brings its own space between them."""
    text = contents[0]
    for content in contents[1:]:
        text += content if text[-1:].isspace() or content[:1].isspace() else f"\n{content}"
    return text


def _with_calls(message: dict[str, Any], key: str, change: Callable[[Any], str]) -> dict[str, Any]:
    calls = [
        call | {"function": call["function"] | {key: change(call["function"][key])}}
        for call in message.get("tool_calls", ())
    ]
    return message | ({"tool_calls": calls} if calls else {})


def _with_string_arguments(messages: list[dict[str, Any]]) -> list[dict[str, Any]]:
    def dump(arguments: Any) -> str:
        return json.dumps(arguments, ensure_ascii=False, default=str)

    return [_with_calls(message, "arguments", dump) for message in messages]


def _lost(messages: list[dict[str, Any]], tools: list[Any] | None, tokenizer: Any) -> list[str]:
    """What the template ignores. Templates trim and escape, so marks stand in for the words."""
    marks: dict[str, str] = {}

    def mark(what: str) -> str:
        marks[name := f"{MARK}{len(marks)}x"] = what
        return name

    marked = []
    for message in messages:
        names = {"content": f"a {message['role']} turn"} | dict.fromkeys(REASONING, "reasoning")
        words = {key: mark(what) for key, what in names.items() if message.get(key)}
        marked.append(_with_calls(message | words, "name", lambda _: mark("a tool call")))
    if tools:
        tool = next((t for t in tools if isinstance(t.get("function"), dict)), None)
        tools = (
            [tool | {"function": tool["function"] | {"name": mark("the tools")}}] if tool else tools
        )
    try:
        text = tokenizer.apply_chat_template(marked, tools=tools, tokenize=False)
    except Exception:  # It looks into the words, so marks cannot tell.
        return []
    return list(dict.fromkeys(what for name, what in marks.items() if name not in text))
