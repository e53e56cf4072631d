"""Build a procedure from what the user gave as the selector.

Text such as "stepwise(criterion=bic)" is parsed by regular expressions, and never run as code.
"""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from flowcarve import selection
from flowcarve.core.errors import FlowcarveError
from flowcarve.selection.base import Procedure

# A short name, and then perhaps its settings in brackets.
CALL = re.compile(r"\s*([\w-]+)\s*(?:\((.*)\))?\s*", re.DOTALL)
# A quote opens a text only at the start of a word, so that "Crohn's" needs no closing one.
QUOTED = r"""(?<!\w)(?:"[^"]*"|'[^']*')"""
# Text in round or square brackets, which may hold quoted text and one more level of brackets.
# The groups are atomic, and not possessive, since Python before 3.11.5 mismatches those.
BRACKETED = rf"\((?>(?:{QUOTED}|\([^()]*\)|[^()])*)\)|\[(?>(?:{QUOTED}|\[[^][]*\]|[^][])*)\]"
ITEM = re.compile(rf"(?:{QUOTED}|{BRACKETED}|[^,])+")  # one item of a list
# A name and "=", if any; then a list, another selector, quoted text, or anything up to a comma.
SETTING = re.compile(
    rf"\s*(?:(\w+)\s*=)?\s*([\w-]*(?:{BRACKETED})|{QUOTED}|[^,()\[\]=]+)\s*(?:,|$)"
)
# The settings whose value may look like a call, as in then=screen(k=2) or treatment=C(arm).
NAMES_OF_TERMS = "then", "treatment"
WORDS = {"true": True, "false": False, "none": None, "null": None}


def from_text(text: str, classes: Mapping[str, Any] | None = None) -> Any:
    """Return the procedure that the text names, with its settings, or None if it names none.

    `classes` maps short names to dataclasses, and replaces the built-in procedures. A setting
    without a name is taken as the first field.
    """
    call = CALL.fullmatch(text)
    names = selection.short_names()
    if not call or call[1] not in (classes or names):
        return None
    procedure = classes[call[1]] if classes else selection.procedure_class(names[call[1]])
    fields = [field.name for field in dataclasses.fields(procedure)] if call[2] else []
    settings: dict[str, Any] = {}
    rest = (call[2] or "").strip()
    while rest:
        setting = SETTING.match(rest)
        if not setting:
            raise FlowcarveError(f"Cannot read {rest!r} in {text!r}. Write name=value, name=value.")
        key = setting[1] or fields[0]
        rest = rest[setting.end() :].strip()
        if key not in fields or key in settings:
            raise FlowcarveError(
                f"Cannot set {setting[0].strip(' ,')!r}: {call[1]} takes {', '.join(fields)}, each "
                "once and by name."
            )
        if key not in NAMES_OF_TERMS and re.match(r"[\w-]+\(", setting[2]):
            raise FlowcarveError(f"Cannot read {setting[2]!r} in {text!r}. Nothing in it is run.")
        settings[key] = _parse_value(setting[2])
    try:
        return procedure(**settings)
    except TypeError:  # only a first setting can lack a default
        first = dataclasses.fields(procedure)[0].name
        raise FlowcarveError(
            f'{call[1]} needs a setting: write "{call[1]}({first}=...)".'
        ) from None


def _parse_value(text: str) -> Any:
    """Return the tuple, number, boolean, None or string that a setting's text stands for."""
    text = text.strip()
    if text[:1] in ("(", "["):
        return tuple(_parse_value(part) for part in ITEM.findall(text[1:-1]) if part.strip())
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return text[1:-1] if re.fullmatch(QUOTED, text) else WORDS.get(text.lower(), text)


def as_procedure(selector: Any) -> Procedure:
    """Return the procedure for whatever the user gave as the selector.

    That may be a procedure, a built-in's short name, a list of terms, an estimator or a function.
    """
    if isinstance(selector, Procedure):
        return selector
    named = from_text(selector) if isinstance(selector, str) else None
    if named:
        return named
    if isinstance(selector, list | tuple | set) or getattr(selector, "ndim", 0) == 1:
        return selection.procedure_class("ByEye")(tuple(selector))
    if isinstance(selector, type):
        raise FlowcarveError(
            f"The selector is the class {selector.__name__}. Pass an instance of it."
        )
    if hasattr(selector, "fit"):
        return selection.procedure_class("Custom")._refitting(selector)
    if callable(selector):
        return selection.procedure_class("Custom")(selector)
    raise FlowcarveError(
        f"Unknown selector {selector!r}. Use {', '.join(selection.short_names())}, a function "
        "(X, y), a scikit-learn estimator, or a list of the terms that you chose by eye."
    )
