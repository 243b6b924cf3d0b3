"""Rewrite a chat's turns, for a template that cannot take them as they are."""

import hashlib
import json
from collections.abc import Callable, Iterable
from typing import Any

from .answer_formats import CALL_ID, CALL_INDEX, CALL_NAME, CallFormat

Turn = dict[str, Any]


def with_instruction(turns: list[Turn], text: str) -> list[Turn]:
    """Append `text` to the system prompt, which is added if there is none."""
    if turns[0]["role"] != "system":
        return [{"role": "system", "content": text}, *turns]
    return [turns[0] | {"content": f"{turns[0]['content']}\n\n{text}"}, *turns[1:]]


def tools_instruction(tools: list[Any], example: str) -> str:
    listed = "\n".join(_as_json(tool["function"]) for tool in tools)
    return (
        f"You can call these functions, each given with the JSON schema of its arguments:\n"
        f"{listed}\n\n"
        f"To call functions, answer in exactly this format, and with nothing else:\n{example}\n"
        "You will then be given the results. Once you have them, or if no function is of use, "
        "answer in plain words."
    )


def schema_instruction(schema: Any) -> str:
    if schema == {"type": "object"}:  # A small model would answer with the schema itself.
        return "Answer with a JSON object."
    return f"Answer with JSON that fits this schema:\n{_as_json(schema)}"


def write_calls(format: CallFormat, functions: list[dict[str, Any]]) -> str:
    """Write one call or more as symbolic text, in a format whose arguments are JSON."""
    text = ""
    for index, function in enumerate(functions):
        name = function["name"]
        header = f"{format.between if index else format.opening}{name}{format.middle}"
        variables = {CALL_ID: f"call{index:05}", CALL_INDEX: str(index), CALL_NAME: name}
        text += header.translate(str.maketrans(variables)) + _as_json(function["arguments"])
    return text + format.closing.rstrip().translate(str.maketrans(variables))


def with_tools_as_text(turns: list[Turn], write: Callable[[list[Any]], str]) -> list[Turn]:
    """Rewrite tool calls as an assistant's text, and their results as a user's."""
    rewritten: list[Turn] = []
    for turn in turns:
        if calls := turn.get("tool_calls"):
            text = write([call["function"] for call in calls])
            content = f"{turn['content']}\n{text}".lstrip()
            turn = _without(turn, "tool_calls") | {"content": content}
        elif turn["role"] == "tool":
            result = turn["content"].replace("</tool_response>", r"<\/tool_response>")
            turn = {"role": "user", "content": f"<tool_response>\n{result}\n</tool_response>"}
            if rewritten and rewritten[-1]["role"] == "user":
                turn["content"] = f"{rewritten.pop()['content']}\n{turn['content']}"
        rewritten.append(turn)
    return rewritten


def with_text_arguments(turns: Iterable[Turn]) -> list[Turn]:
    """Give each call's arguments as JSON text, and not as an object."""

    def change(call: dict[str, Any]) -> dict[str, Any]:
        function = call["function"]
        return call | {"function": function | {"arguments": _as_json(function["arguments"])}}

    return [_with_calls(turn, change) for turn in turns]


def with_short_ids(turns: list[Turn]) -> list[Turn]:
    """Make every call id nine letters or digits, as Mistral's templates demand."""

    def short(call_id: str) -> str:
        fits = len(call_id) == 9 and call_id.isalnum()
        return call_id if fits else hashlib.sha256(call_id.encode()).hexdigest()[:9]

    turns = [_with_calls(turn, lambda call: call | {"id": short(call["id"])}) for turn in turns]
    return [t | {key: short(t[key]) for key in t.keys() & {"tool_call_id"}} for t in turns]


def with_single_calls(turns: list[Turn]) -> list[Turn]:
    """Split a turn of several calls into a turn for each, followed by its result."""
    rewritten: list[Turn] = []
    later: dict[str, Turn] = {}  # The calls that wait for their results, by id.
    for turn in turns:
        if turn["role"] != "tool":
            rewritten += later.values()
            later = {}
        elif call_turn := later.pop(turn.get("tool_call_id", ""), None):
            rewritten.append(call_turn)
        calls = turn.get("tool_calls", [])
        if len(calls) < 2:
            rewritten.append(turn)
            continue
        for index, call in enumerate(calls):
            words = {"role": "assistant", "content": ""} if index else turn
            later[call["id"]] = words | {"tool_calls": [call]}
    return [*rewritten, *later.values()]


def without_reasoning(turns: list[Turn]) -> list[Turn]:
    return [_without(turn, "reasoning_content") for turn in turns]


def with_one_system_turn(turns: list[Turn]) -> list[Turn]:
    """Join all system prompts into one, at the start."""
    texts = [turn["content"] for turn in turns if turn["role"] == "system"]
    others = [turn for turn in turns if turn["role"] != "system"]
    return [{"role": "system", "content": "\n\n".join(texts)}, *others] if texts else turns


def with_no_system_turn(turns: list[Turn]) -> list[Turn]:
    """Rewrite system prompts as a user's text."""
    return merged([t | {"role": "user"} if t["role"] == "system" else t for t in turns])


def merged(turns: list[Turn]) -> list[Turn]:
    """Join consecutive user turns into one."""
    rewritten: list[Turn] = []
    for turn in turns:
        if rewritten and turn["role"] == rewritten[-1]["role"] == "user":
            turn = turn | {"content": f"{rewritten.pop()['content']}\n\n{turn['content']}"}
        rewritten.append(turn)
    return rewritten


def _with_calls(turn: Turn, change: Callable[[dict[str, Any]], dict[str, Any]]) -> Turn:
    calls = turn.get("tool_calls")
    return turn | {"tool_calls": list(map(change, calls))} if calls else turn


def _without(turn: Turn, key: str) -> Turn:
    return {name: value for name, value in turn.items() if name != key}


def _as_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
