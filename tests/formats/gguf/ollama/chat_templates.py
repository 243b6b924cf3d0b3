"""Chat templates in the manner of each family's, with the habits that set it apart."""

from typing import NamedTuple


class Manner(NamedTuple):
    template: str
    family: str = "llama"
    """The model's. Ollama has an engine and a tokenizer of its own for Qwen3 and Gemma 3."""
    spaces: str | None = None
    """For SentencePiece, where the tokenizer puts a space before text. None for byte-level BPE."""
    adds_start: bool = False


def each(turn, messages="messages"):
    return f"{{% for m in {messages} %}}{turn}{{% endfor %}}"


def then(text):
    return f"{{% if add_generation_prompt %}}{text}{{% endif %}}"


def chatml(before="", words="{{ m.content }}", prompt=""):
    turn = f"<|im_start|>{{{{ m.role }}}}\n{words}<|im_end|>\n"
    return before + each(turn) + then(f"<|im_start|>assistant\n{prompt}")


def unless_system(text):
    """`text` is an expression."""
    turn = f"<|im_start|>system\n{{{{ {text} }}}}<|im_end|>\n"
    return f"{{% if messages[0].role != 'system' %}}{turn}{{% endif %}}"


TOOLS = "{% if tools %}<|im_start|>tools\n{{ tools | tojson }}<|im_end|>\n{% endif %}"
SPLIT = (
    "{% set given = messages[0].role == 'system' %}"
    "{% set system = messages[0].content if given else '' %}"
    "{% set turns = messages[1:] if given else messages %}"
)
ALTERNATE = (
    "{% if m.role != ['user', 'assistant'][loop.index0 % 2] %}"
    "{{ raise_exception('Take turns') }}{% endif %}"
)
_HEADED = "<|start_header_id|>{}<|end_header_id|>\n\n"
_GEMMA_TURN = "<start_of_turn>{{{{ 'user' if m.role == 'user' else 'model' }}}}\n{}<end_of_turn>\n"
_GEMMA_PROMPT = then("<start_of_turn>model\n")
_AFTER_THOUGHT = (
    "{% if m.role != 'assistant' %}{{ m.content }}"
    "{% elif loop.last %}<think>\n{{ m.reasoning_content }}\n</think>\n\n{{ m.content }}"
    "{% elif '</think>' in m.content %}{{ m.content.split('</think>')[-1].lstrip('\n') }}"
    "{% else %}{{ m.content }}{% endif %}"
)

MANNERS = {
    "smollm2": Manner(chatml(unless_system("'You are small, and glad to help.'"))),
    "qwen2.5": Manner(chatml(TOOLS + unless_system("'You come from a cloud.'")), "qwen2"),
    "qwen3": Manner(
        chatml(
            TOOLS,
            _AFTER_THOUGHT,
            "{% if enable_thinking is false %}<think>\n\n</think>\n\n{% endif %}",
        ),
        "qwen3",
    ),
    "llama3.2": Manner(
        f"{SPLIT}{{{{ bos_token }}}}{_HEADED.format('system')}"
        "It is {{ strftime_now('%d %b %Y') }}.\n\n{{ system | trim }}<|eot_id|>"
        + each(_HEADED.format("{{ m.role }}") + "{{ m.content | trim }}<|eot_id|>", "turns")
        + then(_HEADED.format("assistant")),
        adds_start=True,
    ),
    "phi3.5": Manner(
        each("{% if m.content %}<|{{ m.role }}|>\n{{ m.content }}<|end|>\n{% endif %}")
        + then("<|assistant|>\n"),
        "phi3",
        spaces="everywhere",
    ),
    "gemma2": Manner(
        "{{ bos_token }}"
        + each(ALTERNATE + _GEMMA_TURN.format("{{ m.content | trim }}"))
        + _GEMMA_PROMPT,
        "gemma2",
        spaces="never",
        adds_start=True,
    ),
    "gemma3": Manner(
        f"{SPLIT}{{{{ bos_token }}}}"
        + each(
            ALTERNATE
            + _GEMMA_TURN.format(
                "{{ system + '\n\n' if given and loop.first else '' }}{{ m.content | trim }}"
            ),
            "turns",
        )
        + _GEMMA_PROMPT,
        "gemma3_text",
        spaces="never",
        adds_start=True,
    ),
    # Its marks are no tokens, and each follows a space.
    "mixtral": Manner(
        f"{SPLIT}{{{{ bos_token }}}}"
        + each(
            ALTERNATE + "{% if m.role == 'user' %} [ASK] "
            "{{ system + '\n\n' if given and loop.first else '' }}{{ m.content }} [/ASK]"
            "{% else %} {{ m.content + eos_token }}{% endif %}",
            "turns",
        ),
        "mixtral",
        spaces="always",
        adds_start=True,
    ),
    # The system prompt moves to the last question, and no answer may be empty.
    "ministral": Manner(
        f"{SPLIT}{{{{ bos_token }}}}"
        + each(
            ALTERNATE + "{% if m.role == 'user' %}[INST]"
            "{{ system + '\n\n' if given and loop.last else '' }}{{ m.content }}[/INST]"
            "{% else %}{{ m.content or raise_exception('Empty') }}{{ eos_token }}{% endif %}",
            "turns",
        ),
        "mistral",
        adds_start=True,
    ),
    # Every answer after the last question has thoughts, and a system message can only be first.
    "qwen3.5": Manner(
        chatml(
            words="{% if m.role == 'system' and not loop.first %}{{ raise_exception('Late') }}"
            "{% elif 'user' not in messages[loop.index0:] | map(attribute='role') %}"
            "<think>\n{{ m.reasoning_content }}\n</think>\n\n{% endif %}{{ m.content | trim }}",
            before="{{ raise_exception('Ask') if 'user' not in messages | map(attribute='role') }}",
            prompt="<think>\n{{ '\n</think>\n\n' if enable_thinking is false }}",
        ),
        "qwen3",
    ),
    "gpt-oss": Manner(
        f"{SPLIT}<|start|>system<|message|>Date: {{{{ strftime_now('%Y-%m-%d') }}}}\n"
        "Reasoning: {{ reasoning_effort | default('medium') }}<|end|>"
        "{% if system %}<|start|>developer<|message|>{{ system }}<|end|>{% endif %}"
        + each(
            "<|start|>{{ m.role }}{{ '<|channel|>final' if m.role == 'assistant' }}"
            "<|message|>{{ m.content }}"
            "{{ eos_token if loop.last and not add_generation_prompt else '<|end|>' }}",
            "turns",
        )
        + then("<|start|>assistant"),
        "qwen3",
    ),
    "a start token that the tokenizer does not add": Manner(chatml("{{ bos_token }}")),
    "a start token that the template lacks": Manner(chatml(), adds_start=True),
    "a token that the tokenizer lacks": Manner(chatml("{{ sep_token }}{{ pad_token }}")),
}
