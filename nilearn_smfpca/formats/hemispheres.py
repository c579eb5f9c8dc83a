"""Which hemisphere and which structure a file is of, from its header or its name."""

import re
from pathlib import Path

from nilearn_smfpca._typing import PathLike

HEMISPHERES = ("left", "right")
UNSIDED = "unknown"

# The first pattern that matches decides. A convention can overrule what the user says of a file;
# a mere hint, which may be about the seed or the patient, cannot.
_CONVENTIONS = [
    r"(?i:hemi(?:sphere)?[-_]?(l|r)(?:h|eft|ight)?)(?![A-Za-z])",
    r"(?:^|[._\- \d])(l|r)h(?:[._\- ]|2[a-z]|$)",
    r"(?:^|\.)(L|R)\.",
    r"[._\- ](L|R)H?(?:\.|$)",
]
_HINTS = [
    r"(?:^|[._\- ])(L|R)H(?:[._\- ]|2[a-z])",
    r"(?:^|_)(L|R)_(?!squared|2)",
    r"(?i:(?:^|[._\- \d])(l(?=eft)|r(?=ight))(?:eft|ight))(?![a-z]|(?i:[-_ ]?(?:hand|foot|out)))",
    r"[a-z](L(?=eft)|R(?=ight))(?:eft|ight)(?![a-z]|Hand|Foot)",
]
_NOT_ABOUT_THE_SIDE = r"(?:^|_)(?:sub|ses|task|acq|dir|seed|group)-[A-Za-z\d]+"
_DEEP_STRUCTURES = "accumbens amygdala caudate cerebellum hippocampus pallidum putamen thalamus"


def side_of_structure(structure: str | None) -> str:
    """Read the side from a name such as CortexLeft. CortexRightAndLeft has none."""
    named = [side for side in HEMISPHERES if side in (structure or "").lower()]
    return named[0] if len(named) == 1 else UNSIDED


def side_of_name(path: PathLike, only_conventions: bool = False) -> str:
    """Read the side from a file's name, or else from a folder named lh or rh."""
    name, folder = re.sub(_NOT_ABOUT_THE_SIDE, "", Path(path).name), Path(path).parent.name
    clues = [(pattern, name) for pattern in _CONVENTIONS] + [("^(l|r)h$", folder)]
    clues += [] if only_conventions else [(pattern, name) for pattern in _HINTS]
    for pattern, text in clues:
        if letters := {found.lower() for found in re.findall(f"(?={pattern})", text)}:
            return {"l": "left", "r": "right"}[letters.pop()] if len(letters) == 1 else UNSIDED
    return UNSIDED


def side_of_region(name: str) -> str:
    """Read the side from a region's name, such as L_V1, ctx-lh-insula or 7Networks_RH_Vis_1."""
    words = re.findall(r"(?i)(?:^|[\W_])(l|r)(?:h|eft|ight)(?=[\W_]|$)", name)
    letters = re.findall(r"^([LR])[_. ]|[_. ]([LR])$", name)
    found = {letter.lower() for letter in words} | {"".join(each).lower() for each in letters}
    return {"l": "left", "r": "right"}[found.pop()] if len(found) == 1 else UNSIDED


def deep_structure(*names: str) -> str | None:
    """Find a structure other than the cortex in a header's or a file's name."""
    text = " ".join(names).lower()
    return next((each for each in _DEEP_STRUCTURES.split() if each in text), None)


def check_side(name: object, found: str, expected: str) -> None:
    """Refuse a file that was given for one hemisphere and says it is the other."""
    if found not in (expected, UNSIDED):
        raise ValueError(
            f"{name} was given as the {expected} hemisphere, but its header or name says "
            f"{found}. Are left and right swapped?"
        )
