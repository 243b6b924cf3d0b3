"""Bring the turns and tools of every common chat data set into the form that templates take."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from anyprec_quant.errors import AnyprecError

ROLES = {
    **dict.fromkeys(["human", "prompter"], "user"),
    **dict.fromkeys(["gpt", "chatgpt", "bot", "model", "ai", "bard", "bing"], "assistant"),
    **dict.fromkeys(["observation", "function", "function_response"], "tool"),
    "developer": "system",
}
TEXT_PARTS = ("text", "input_text", "output_text")
# Where a turn's words may have been put by mistake.
WORD_KEYS = ("content", "value", "text", "message", "parts")
MEDIA = ("image", "images", "audio", "audios", "video", "videos")
# Takes a phrase for `Omissions.add`.
Note = Callable[[str], None]


@dataclass(frozen=True)
class Chat:
    """A chat in the templates' form: each `content` is a string, and call arguments are objects."""

    messages: list[dict[str, Any]]
    tools: list[Any] | None = None
    where: str = field(default="", compare=False)
    paired: bool = field(default=False, compare=False)
    """Whether it came as a prompt and its answer, which also make sense with no template."""


def is_turn(value: Any) -> bool:
    return isinstance(value, Mapping) and (
        {"role", "content"} <= value.keys() or {"from", "value"} <= value.keys()
    )


def parsed(value: Any) -> Any:
    """Parse a string that holds a JSON list or object, as in tables and APIs, or return `value`."""
    if isinstance(value, str) and value.lstrip()[:1] in ("[", "{"):
        try:
            return json.loads(value)
        except (ValueError, RecursionError):
            pass
    return value


def read_turns(turns: list[Any], where: str, note: Note) -> list[dict[str, Any]]:
    """Return the turns in the templates' form. An empty system prompt is dropped."""
    messages = [
        _turn(each, f"{where}: turn {n}", note)
        for n, turn in enumerate(turns, 1)
        for each in _with_plain_parts(turn)
    ]
    return [m for m in messages if m["role"] != "system" or m["content"].strip()]


def has_empty_turn(messages: list[dict[str, Any]]) -> bool:
    return any(
        not (m["content"].strip() or m.get("tool_calls") or m["role"] == "tool") for m in messages
    )


def read_tools(tools: Any, where: str) -> list[Any] | None:
    """Return the tool definitions, each wrapped as in OpenAI's API, or None if there are none."""
    tools = parsed(tools)
    if not tools:
        return None
    groups = map(parsed, tools) if isinstance(tools, list) else [tools]
    tools = [tool for group in groups for tool in _declared(group)]
    if not all(isinstance(tool, Mapping) for tool in tools):
        raise AnyprecError(f'{where}: "tools" is not a list of JSON objects. Correct or remove it.')
    return [
        {"type": "function", "function": _renamed(tool, type=None, input_schema="parameters")}
        if "name" in tool and "function" not in tool
        else tool
        for tool in tools
    ]


def _declared(group: Any) -> list[Any]:
    """Return the tools of one entry. Gemini's API lists several in one object."""
    found = _either(group, "functionDeclarations", "function_declarations")
    return found if isinstance(found, list) else [group]


def _either(value: Any, *keys: str) -> Any:
    return next(filter(None, map(value.get, keys)), None) if isinstance(value, Mapping) else None


def _renamed(value: Mapping[str, Any], **names: str | None) -> dict[str, Any]:
    """Return a copy with some keys renamed. A new name of None drops the key."""
    return {name: inner for key, inner in value.items() if (name := names.get(key, key))}


def _with_plain_parts(turn: Any) -> list[Any]:
    """Move out the calls, results and reasoning that Anthropic and Gemini keep in parts."""
    key = "content" if _either(turn, "content") else "parts"
    if not isinstance(parts := _either(turn, key), list):
        return [turn]
    plain = []
    calls = []
    results = []
    thoughts = []
    for part in parts:
        kind = _either(part, "type")
        call = part if kind == "tool_use" else _either(part, "functionCall", "function_call")
        result = _either(part, "functionResponse", "function_response")
        if isinstance(call, Mapping):
            calls.append(_renamed(call, type=None, input="arguments", args="arguments"))
        elif isinstance(result := part if kind == "tool_result" else result, Mapping):
            answer = _renamed(result, type=None, tool_use_id="tool_call_id", response="content")
            results.append({"content": "", **answer, "role": "tool"})
        elif (kind == "thinking" or _either(part, "thought")) and isinstance(
            thought := _either(part, "thinking", "text"), str
        ):
            thoughts.append(thought)
        else:
            plain.append(part)
    rest = {**turn, key: plain}
    if calls:
        rest["tool_calls"] = calls
    if thoughts:
        rest["reasoning_content"] = "".join(thoughts)
    return [*results, rest] if plain or calls or not results else results


def _turn(turn: Any, where: str, note: Note) -> dict[str, Any]:
    if not isinstance(turn, Mapping):
        raise AnyprecError(f'{where} holds no text with a role. Write it as {{"role", "content"}}.')
    rest = {key: value for key, value in turn.items() if value is not None}
    speaker = "role" if "role" in rest else "from"
    words = "content" if "role" in rest else "value"
    if words not in rest and "parts" in rest:
        words = "parts"
    role = rest.pop(speaker, None)
    content = rest.pop(words, None)
    if not isinstance(role, str) or not role.strip():
        raise AnyprecError(f'{where} has the keys {list(turn)[:8]} and no "role". Give it one.')
    role = role.strip().lower()
    calls = rest.pop("tool_calls", None) or rest.pop("function_call", None)
    if role in ("function_call", "tool_call") and content:
        role = "assistant"
        calls = content
        content = None
    stray = next((key for key in WORD_KEYS if rest.get(key)), None)
    if not content and stray:
        raise AnyprecError(f'{where} has "{stray}" and no "{words}". Rename that key.')
    if content is None and not calls:
        raise AnyprecError(f'{where} ({role}) has no "{words}". Give it one, or remove the chat.')
    for key in MEDIA:
        if rest.pop(key, None):
            note(f'Left out the "{key}" of {{}}: only text is used')
    message = {"role": ROLES.get(role, role), **rest}
    if message["role"] == "tool" and not _is_parts(content):
        content = json.dumps(content, ensure_ascii=False, default=str)
    message["content"] = _join_parts(content, where, note)
    if calls := parsed(calls):
        calls = calls if isinstance(calls, list) else [calls]
        message["tool_calls"] = [_call(parsed(call), where) for call in calls]
    return message


def _is_parts(content: Any) -> bool:
    """Tell whether a tool's result is text or text parts, and not structured data."""
    if isinstance(content, list):
        return any(isinstance(p, Mapping) and p.get("type") in TEXT_PARTS for p in content)
    return isinstance(content, str)


def _join_parts(content: Any, where: str, note: Note) -> str:
    texts = []
    for part in [] if content is None else content if isinstance(content, list) else [content]:
        if isinstance(part, Mapping):
            given = [key for key, value in part.items() if value is not None]
            kind = part.get("type") or ("text" if "text" in given or not given else given[0])
            if kind not in TEXT_PARTS:
                note(f'Left out the "{str(kind)[:40]}" parts of {{}}: only text is used')
                continue
            part = part.get("text")
        if not isinstance(part, str):
            raise AnyprecError(
                f"{where} has content that is not text. Give a string, or a list of "
                '{"type": "text", "text": ...} parts.'
            )
        texts.append(part)
    return "".join(texts)


def _call(call: Any, where: str) -> dict[str, Any]:
    if isinstance(call, Mapping) and "function" not in call:
        outer = {key: call[key] for key in ("id", "type") if key in call}
        call = outer | {"function": {k: v for k, v in call.items() if k not in outer}}
    function = call["function"] if isinstance(call, Mapping) else None
    if not isinstance(function, Mapping) or not isinstance(function.get("name"), str):
        raise AnyprecError(f'{where} has a tool call with no "name". Give it one.')
    arguments = parsed(function.get("arguments") or {})
    if not isinstance(arguments, Mapping):
        raise AnyprecError(
            f'{where} has a tool call whose "arguments" are not a JSON object. Correct them.'
        )
    return {"type": "function", **call, "function": {**function, "arguments": arguments}}
