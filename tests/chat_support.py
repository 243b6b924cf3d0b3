"""Small chat templates in the styles of real ones, and a tokenizer that has their delimiters."""

from functools import cache

from tiny import byte_tokenizer

SPECIAL = [
    *("<|im_start|>", "<|im_end|>", "<file_sep>", "[CALLS]", "[ARGS]", "<|q|>"),
    *("<|start|>", "<|channel|>", "<|message|>", "<|end|>", "<|return|>", "<|call|>"),
    "<|constrain|>",
]
ADDED = ["<think>", "</think>", "<tool_call>", "</tool_call>"]
VOCABULARY = 258 + len(SPECIAL) + len(ADDED)

_TOOLS = "{% if tools %}<|im_start|>tools\n{{ tools | tojson }}<|im_end|>{% endif %}"
_OPEN = "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"


def chatml(calls="", content="{{ m.content }}", opening=_OPEN):
    """`calls` writes the call `c`, whose function is `f`."""
    loop = f"{{% for c in m.tool_calls %}}{{% set f = c.function %}}{calls}{{% endfor %}}"
    turns = f"<|im_start|>{{{{ m.role }}}}\n{content}{loop if calls else ''}<|im_end|>"
    return f"{_TOOLS if calls else ''}{{% for m in messages %}}{turns}{{% endfor %}}{opening}"


_THOUGHT = (
    "{% if m.reasoning_content %}<think>{{ m.reasoning_content }}</think>{% endif %}"
    "{{ m.content.split('</think>')[-1] }}"
)
_HERMES = (
    '<tool_call>\n{"name": "{{ f.name }}", "arguments": {{ f.arguments | tojson }}}\n</tool_call>'
)
_VALUE = "{{ v if v is string else v | tojson }}"
TEMPLATES = {
    "plain": chatml(),
    "hermes": chatml(
        _HERMES,
        _THOUGHT,
        _OPEN + "{% if enable_thinking is false %}<think>\n\n</think>{% endif %}"
        "{% if reasoning_effort %}({{ reasoning_effort }}){% endif %}",
    ),
    "open": chatml("", _THOUGHT, _OPEN.replace("assistant\n", "assistant\n<think>\n")),
    "bare": chatml(
        "{% if loop.index > 1 %}{{ raise_exception('One call') }}{% endif %}"
        '{"name": "{{ f.name }}", "parameters": {{ f.arguments | tojson }}}'
    ),
    "tokens": chatml(
        "{% if c.id | length != 9 %}{{ raise_exception('Nine') }}{% endif %}"
        "[CALLS]{{ f.name }}[ARGS]{{ '' + f.arguments }}"
    ),
    "xml": chatml(
        "<tool_call><function={{ f.name }}>\n{% for k, v in f.arguments.items() %}"
        f"<parameter={{{{ k }}}}>\n{_VALUE}\n</parameter>\n{{% endfor %}}</function></tool_call>"
    ),
    "quoted": chatml(
        "[CALLS]{{ f.name }}{{ '{' }}{% for k, v in f.arguments.items() %}{{ k }}:"
        "{{ '<|q|>' + v + '<|q|>' if v is string else v | tojson }}{{ '' if loop.last else ',' }}"
        "{% endfor %}}[ARGS]"
    ),
    "harmony": (
        "{% if tools %}<|start|>developer<|message|>{{ tools | tojson }}<|end|>{% endif %}"
        "{% for m in messages %}{% if m.thinking %}<|start|>assistant<|channel|>analysis<|message|>"
        "{{ m.thinking }}<|end|>{% endif %}<|start|>{{ m.role }}{% if m.tool_calls %}"
        "{% set f = m.tool_calls[0].function %} to=functions.{{ f.name }}<|channel|>commentary json"
        "<|message|>{{ f.arguments | tojson }}<|call|>{% elif m.role == 'assistant' %}"
        "<|channel|>final<|message|>{{ m.content }}{{ '<|return|>' if loop.last else '<|end|>' }}"
        "{% else %}<|message|>{{ m.content }}<|end|>{% endif %}{% endfor %}"
        "{% if add_generation_prompt %}<|start|>assistant{% endif %}"
    ),
}
WEATHER = {
    "type": "object",
    "properties": {
        "city": {"type": "string"},
        "days": {"type": "integer", "minimum": 1, "maximum": 9},
        "unit": {"$ref": "#/$defs/unit"},
    },
    "required": ["city", "days"],
    "additionalProperties": False,
    "$defs": {"unit": {"enum": ["C", "F"]}},
}
TOOLS = [
    {"type": "function", "function": {"name": name, "description": "", "parameters": WEATHER}}
    for name in ("get", "get_more")
]


@cache
def tokenizer_with(template):
    """By its name or its text. Only </s> ends a text."""
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(SPECIAL, special_tokens=True)
    tokenizer.add_tokens(ADDED)
    tokenizer.chat_template = TEMPLATES.get(template, template)
    return tokenizer


def fits_weather(value):
    return (
        value.keys() <= WEATHER["properties"].keys()
        and type(value["city"]) is str
        and value["days"] in range(1, 10)
        and value.get("unit", "C") in ("C", "F")
    )
