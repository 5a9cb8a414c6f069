"""A model folder whose tokenizer gives one token for each word and for each CJK character."""

import json

TEMPLATE = (
    "{{ bos_token }} {% if tools %}{{ tools | tojson }} {% endif %}"
    "{% for message in messages %}{{ message.role }} {{ message.content }} "
    "{% for call in message.tool_calls %}{{ call.function.arguments | tojson }} {% endfor %}"
    "{% endfor %}{% if add_generation_prompt %}assistant{% endif %}"
)
TEMPLATE_TOKENS = 3
"""Around the content of a chat with one message."""


def words(count, start=0):
    return " ".join(f"w{(start + number) % 1000}" for number in range(count))


def write_model(folder, **config):
    vocabulary = ["?", "<s>", *words(1000).split()]
    cjk = {"type": "Split", "pattern": {"Regex": "[一-鿿]"}, "behavior": "Isolated"}
    bos, text = {"SpecialToken": {"id": "<s>", "type_id": 0}}, {"id": "A", "type_id": 0}
    tokenizer = {
        "version": "1.0",
        "added_tokens": [],
        # Stored in many real models, and not applied by vLLM.
        "truncation": {"max_length": 16, "strategy": "LongestFirst", "stride": 0},
        "pre_tokenizer": {
            "type": "Sequence",
            "pretokenizers": [{"type": "WhitespaceSplit"}, cjk | {"invert": False}],
        },
        "post_processor": {
            "type": "TemplateProcessing",
            "single": [bos, {"Sequence": text}],
            "pair": [bos, {"Sequence": text}, {"Sequence": {"id": "B", "type_id": 1}}],
            "special_tokens": {"<s>": {"id": "<s>", "ids": [1], "tokens": ["<s>"]}},
        },
        "model": {
            "type": "WordLevel",
            "unk_token": "?",
            "vocab": {word: number for number, word in enumerate(vocabulary)},
        },
    }
    config = {"bos_token": {"content": "<s>"}, "chat_template": TEMPLATE} | config
    (folder / "tokenizer.json").write_text(json.dumps(tokenizer))
    (folder / "tokenizer_config.json").write_text(json.dumps(config))
    return folder
