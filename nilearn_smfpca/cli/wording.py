"""Turn the library's messages, which name arguments, into the command's, which name flags.

Each message is written once, for Python. Advice that no flag can follow goes in a sentence that
begins "In Python,".
"""

import re
from collections.abc import Collection

_PYTHON_ONLY = re.compile(r" ?In Python,.*?\.(?= [A-Z]|$)", re.MULTILINE)
_IDIOMS = {
    "use .astype('category')": "name the column in --categorical",
    ".astype(float) confirms it": "a decimal point, as in 3.0, confirms it",
    "adapt_model": "--adapt",
    "cv=5 folds": "Five folds",
    "subjects_": "subjects.tsv",
    "n_components='auto'": "Choosing the number of components",
}
_FLAG_OF = {"filters": "filter", "tested": "test", "subjects": "participant_label"}
_VALUE = r"\{[^}]*\}|'[^']*'|\[[^]]*\]|[\w.+-]*\w|"
# An argument with its value, or a name that can only be an argument. Paths and quotes are spared.
_ARGUMENT = re.compile(
    rf"(?<![^\s(])(?:([a-z_]+)=({_VALUE})|([a-z]+(?:_[a-z]+)+)(?=[ ,)]|\.?$|\. ))"
)


def in_flags(message: object, flags: Collection[str]) -> str:
    """Reword a message for a command that has these flags, named as argparse stores them."""

    def as_flag(found: re.Match[str]) -> str:
        name, value = found[1] or found[3], found[2] or ""
        name = _FLAG_OF.get(name, name)
        if name not in flags:
            return f"{name} {value}" if value.startswith("'") else found[0]
        if value.startswith(("{'left'", "{'right'")):
            value = "LEFT RIGHT" if "'left'" in value and "'right'" in value else "FILE"
        words = re.sub(r"[]['{},]|^True$", "", value.replace(": ", "="))
        return f"--{name.replace('_', '-')} {words}".strip()

    text = _PYTHON_ONLY.sub("", str(message))
    for idiom, wording in _IDIOMS.items():
        text = re.sub(rf"(?<![^\s(]){re.escape(idiom)}(?!\w)", wording, text)
    return _ARGUMENT.sub(as_flag, text)
