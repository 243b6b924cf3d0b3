"""Turn a record, from any file or from Python, into documents and chats.

`Omissions` counts what a text holds and the model will not see, for one warning of each kind.
"""

import json
import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from anyprec_quant.errors import AnyprecError

from .chat_records import MEDIA, Chat, has_empty_turn, parsed, read_tools, read_turns

# A source that may be endless is given up on after this many useless records.
MOST_SKIPPED_IN_A_ROW = 100_000
MAX_RECORD_CHARACTERS = 2**26
_CHATS = ("messages", "conversations", "conversation", "chat", "dialog", "dialogue", "contents")
_PROMPTS = ("instruction", "prompt", "question", "query", "problem")
_CONTEXTS = ("input", "context")
_ANSWERS = ("output", "completion", "response", "answer", "chosen", "solution")
_SYSTEMS = ("system", "system_prompt", "system_instruction", "systeminstruction")
_TOOLS = ("tools", "functions")
REASONING = ("reasoning_content", "reasoning", "thinking")
_UNUSED = (
    *MEDIA,
    *REASONING,
    "rejected",
    "documents",
    "chat_template_kwargs",
    "answers",
    "choices",
)
# A file that is one object may keep its records under one of these.
_WRAPPERS = ("data", "records", "rows", "items", "examples", "instances", "train")
OPENING_FIELDS = ("text", *_CHATS, *_PROMPTS, "chosen")
FIELDS = {*OPENING_FIELDS, *_CONTEXTS, *_ANSWERS, *_SYSTEMS, *_TOOLS, *_UNUSED, "history"}
FORMS = 'Give each record a "text" string or a "messages" list of {"role", "content"} objects'
_LABEL = re.compile(r"(^|[ _-])(id|idx|index|source|category|lang|language|split|topic|type)$|^$")
_EMPTY = "Skipped {} with no text"


class Omissions:
    """The tally of one reading. Kinds in `told` were reported by an earlier one."""

    def __init__(self, told: set[str] | None = None) -> None:
        self.told = set() if told is None else told
        self.counts: Counter[str] = Counter()
        self.first: dict[str, str] = {}

    def add(self, kind: str, where: str) -> None:
        """Count one more. `kind` is a phrase with `{}` for the number of records."""
        self.counts[kind] += 1
        self.first.setdefault(kind, where)

    def warn(self) -> None:
        for kind, count in self.counts.items():
            amount = f"{count:,} record{'s' * (count != 1)}"
            self.tell(kind, f"{kind.replace('{}', amount, 1)} (first at {self.first[kind]}).")

    def tell(self, kind: str, message: str) -> None:
        """Warn, once for a text however often it is read."""
        if kind not in self.told:
            self.told.add(kind)
            warnings.warn(message, stacklevel=2)


def field_name(key: object) -> str:
    """Return a key or a header as it is matched: people capitalize and pad them."""
    return str(key).strip().lower()


def is_known(keys: Iterable[object]) -> bool:
    """Tell whether records with these fields can be read with no `text_column`."""
    names = set(map(field_name, keys))
    return not names.isdisjoint(OPENING_FIELDS) or ("input" in names and bool(names & {*_ANSWERS}))


def to_samples(
    record: Any, column: str | None, where: str, omissions: Omissions
) -> Iterator[str | Chat]:
    """Yield what the record holds: most often one sample, and none if it is empty."""
    notes: dict[str, None] = {}
    try:
        found = _Reading(where, notes).samples(_plain(record), column)
        for sample in found:
            _check_characters(sample, where)
    except RecursionError:
        raise AnyprecError(f"{where} is nested too deeply. {FORMS}.") from None
    for kind in notes:
        omissions.add(kind, where)
    for sample in found:
        if isinstance(sample, str) and not sample.strip():
            omissions.add(_EMPTY, where)
        elif isinstance(sample, Chat) and has_empty_turn(sample.messages):
            omissions.add("Skipped {} with an empty turn", where)
        else:
            yield sample


def _plain(value: Any) -> Any:
    """Return Python's own types for the tuples, arrays, NaN and NA that data frames give."""
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    if type(value).__name__ == "ndarray" and value.dtype.kind in "OU":  # `--help` imports no NumPy.
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    is_null = math.isnan(value) if isinstance(value, float) else type(value).__name__ == "NAType"
    return None if is_null else value


def _is_empty(value: Any) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or (isinstance(value, list | dict) and not value)


def _has_words(name: str, value: Any) -> bool:
    """Tell whether a field could be an answer under a name that is not known."""
    return isinstance(value, str | list | dict) and not (_is_empty(value) or _LABEL.search(name))


def _as_turns(value: Any) -> list[Any] | None:
    """Return a list of turns, also from JSON in a cell, or None for anything else."""
    value = parsed(value)
    first = value[0] if isinstance(value, list) and value else None
    return value if isinstance(first, dict) and first.keys() & {"role", "from"} else None


class _Reading:
    """The reader of one record. An empty string stands for a sample with nothing in it."""

    def __init__(self, where: str, notes: dict[str, None]) -> None:
        self.where = where
        self.note = notes.setdefault

    def samples(self, record: Any, column: str | None) -> list[str | Chat]:
        if _is_empty(record):
            return [""]
        if not isinstance(record, dict):
            if column is not None:
                raise AnyprecError(f"{self.where} has no fields to choose. Drop --text-column.")
            if isinstance(inner := parsed(record), dict) and is_known(inner):
                self.note("Read {} of JSON in a string as plain text; parse each first")
            return self._value(record, {}, "the record")
        fields = {field_name(key): value for key, value in reversed(record.items())}
        named = _pick(record, column) if column is not None else []
        if named:
            # A nested chat's system prompt and tools lie beside it.
            for outer in _pick(record, str(column).rpartition(".")[0]):
                if isinstance(outer, dict):
                    fields |= {field_name(key): value for key, value in outer.items()}
            return self._value(_as_turns(named[0]) or named[0], fields, f'"{column}"')
        if column is None and is_known(fields):
            return self._known(fields)
        for inner in map(fields.get, _WRAPPERS):
            if isinstance(inner, list) and inner:
                return [sample for item in inner for sample in self.samples(item, column)]
        found = f"{self.where}: the record has the fields {list(record)[:12]}"
        if column is not None:
            raise AnyprecError(f'{found}, and no "{column}". Give one of them as --text-column.')
        raise AnyprecError(f"{found} and holds no text. Name one with --text-column. Or: {FORMS}.")

    def _value(self, value: Any, fields: dict[str, Any], name: str) -> list[str | Chat]:
        if _is_empty(value):
            return [""]
        if isinstance(value, str):
            return [value]
        if isinstance(value, list):
            if all(item is None or isinstance(item, str) for item in value):
                return [item or "" for item in value]
            if isinstance(value[0], dict):
                return [self._chat(value, fields)]
        kind = type(value).__name__
        raise AnyprecError(f"{self.where}: {name} is of type {kind} and holds no text. {FORMS}.")

    def _known(self, fields: dict[str, Any]) -> list[str | Chat]:
        def filled(names: Iterable[str]) -> list[str]:
            return [name for name in names if not _is_empty(fields.get(name))]

        chats = filled(_CHATS)
        prompts = filled((*_PROMPTS, *_CONTEXTS))
        answers = filled(_ANSWERS)
        if filled(["text"]):
            for other in (chats or (prompts if answers else filled(_PROMPTS)))[:1]:
                self.note(f'Read the "text" and not the "{other}" of {{}}; see --text-column')
            self._leave_out(fields, MEDIA)
            return self._value(fields["text"], fields, '"text"')
        if chats:
            turns = parsed(fields[chats[0]])
            if not isinstance(turns, list):
                raise AnyprecError(
                    f'{self.where}: "{chats[0]}" is not a list of turns in JSON. Correct it, or '
                    f"pass --text-column {chats[0]} to read it as a document."
                )
            messages = read_turns(turns, self.where, self.note)
            if answers and messages and messages[-1]["role"] != "assistant":
                messages += self._said("assistant", fields[answers[0]])
            return [self._chat(messages, fields)]
        if not answers and not prompts:
            return [""]
        self._leave_out(fields, answers[1:])
        answer = fields[answers[0]] if answers else None
        if not prompts:
            if answers[0] not in ("completion", "chosen"):  # Only these are whole texts alone.
                return [self._chat(self._said("user", "") + self._said("assistant", answer), {})]
            if "prompt" in fields:
                self.note("Read {} with no prompt as the answer alone")
            self._leave_out(fields, _UNUSED)
            return self._value(_as_turns(answer) or answer, fields, f'"{answers[0]}"')
        turns = self._history(fields) + self._prompt([fields[name] for name in prompts])
        if answers or any(name in fields for name in _ANSWERS):
            reply = self._said("assistant", "" if answer is None else answer)
            # Preference data repeats the prompt at the start of its answer.
            whole = any(turn.get("role", turn.get("from")) in ("user", "human") for turn in reply)
            turns = reply if whole else turns + reply
        elif others := [k for k, v in fields.items() if k not in FIELDS and _has_words(k, v)]:
            raise AnyprecError(
                f"{self.where}: the record has a prompt, no answer, and the fields {others[:8]}. "
                f'Call the answer "output", or pass --text-column {prompts[0]}.'
            )
        paired = all(isinstance(fields[n], str) and not _as_turns(fields[n]) for n in prompts)
        return [self._chat(turns, fields, paired)]

    def _prompt(self, values: list[Any]) -> list[Any]:
        """Return the user's turn: an instruction and its input, with a blank line between."""
        if turns := _as_turns(values[0]):
            return turns + [turn for value in values[1:] for turn in self._said("user", value)]
        if all(isinstance(value, str) for value in values):
            return self._said("user", "\n\n".join(dict.fromkeys(values)))
        raise AnyprecError(
            f"{self.where}: the prompt or its input is not text. Give strings, or name one field "
            "with --text-column."
        )

    def _said(self, role: str, value: Any) -> list[Any]:
        if isinstance(value, dict) and value.keys() & {"role", "from"}:
            return [value]
        if isinstance(value, dict) and "parts" in value:
            value = value["parts"]
        if isinstance(value, int | float):
            value = json.dumps(value)
        return _as_turns(value) or [{"role": role, "content": value}]

    def _history(self, fields: dict[str, Any]) -> list[Any]:
        pairs = parsed(fields.get("history")) or []
        if turns := _as_turns(pairs):
            return turns
        if not isinstance(pairs, list) or any(type(p) is not list or len(p) != 2 for p in pairs):
            raise AnyprecError(
                f'{self.where}: "history" is not a list of [prompt, answer] pairs. Correct it.'
            )
        return [t for p, a in pairs for t in (*self._said("user", p), *self._said("assistant", a))]

    def _chat(self, turns: list[Any], fields: dict[str, Any], paired: bool = False) -> str | Chat:
        messages = read_turns(turns, self.where, self.note)
        for name in _SYSTEMS:
            if not _is_empty(fields.get(name)):
                system = read_turns(self._said("system", fields[name]), self.where, self.note)
                system = [{**turn, "role": "system"} for turn in system]
                messages = messages if messages[:1] == system else system + messages
        self._leave_out(fields, _UNUSED)
        tools = read_tools(fields.get("tools") or fields.get("functions"), self.where)
        return Chat(messages, tools, self.where, paired and not tools) if messages else ""

    def _leave_out(self, fields: dict[str, Any], names: Iterable[str]) -> None:
        for name in names:
            if not _is_empty(fields.get(name)):
                self.note(f'Left out the "{name}" of {{}}')


def _pick(record: Any, column: str) -> list[Any]:
    """Return a list of the value at `column`, which may be a path such as `meta.body`, or []."""
    if not isinstance(record, dict):
        return [None] if record is None else []
    if column in record:
        return [record[column]]
    named = [value for key, value in record.items() if field_name(key) == field_name(column)]
    outer, dot, inner = column.partition(".")
    return named[:1] or (_pick(record[outer], inner) if dot and outer in record else [])


def _check_characters(sample: str | Chat, where: str) -> None:
    if isinstance(sample, Chat):
        parts = [sample.messages, sample.tools]
        sample = json.dumps(parts, ensure_ascii=False, default=str, skipkeys=True)
    if bad := re.search("[\ud800-\udfff]", sample):
        raise AnyprecError(
            f"{where}: \\u{ord(bad[0]):04x} is half of a character. Remove it or its record."
        )
