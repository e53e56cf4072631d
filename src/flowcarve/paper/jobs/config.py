"""The check of the workflow's config, which gives a short message for each mistake.

Snakemake's `--config` passes nested values as text. So they are first converted to the types that
the JSON schema names, and then the config is validated against that schema.
"""

from pathlib import Path
from typing import Any

import jsonschema
import yaml

from flowcarve.core.errors import FlowcarveError
from flowcarve.models import families

# For each of the schema's types, the words that spell its values, or the function that parses them.
WORDS: dict[str, dict[str, bool | None]] = {
    "boolean": {"true": True, "false": False},
    "null": {"null": None, "none": None},
}
NUMBERS = {"integer": int, "number": float}


def check_config(config: dict[str, Any], schema_file: Path) -> None:
    """Refuse a config that has a mistake. Values passed as text get their types, in place."""
    schema = yaml.safe_load(schema_file.read_text(encoding="utf-8"))
    config.update(_apply_types(config, schema, schema["$defs"]))
    validator = jsonschema.Draft202012Validator(schema)
    error = jsonschema.exceptions.best_match(validator.iter_errors(config))
    if error:
        where = ".".join(map(str, error.absolute_path)) or "the top level"
        hint = ""
        if error.validator == "additionalProperties":
            hint = f" Known keys: {', '.join(error.schema['properties'])}."
        raise FlowcarveError(f"Bad config at {where}: {error.message}.{hint}")
    names = [analysis["name"] for analysis in config["analyses"]]
    if len(set(names)) < len(names):
        raise FlowcarveError(
            "Bad config at analyses: two analyses have the same name. Rename one of them."
        )
    for family in {analysis.get("family") for analysis in config["analyses"]} - {None}:
        if family not in families.NAMES:
            raise FlowcarveError(
                f"Bad config at analyses: the family {family!r} is not one of {families.NAMES}."
            )
    _check_markers(config["markers"])
    for name in config["studies"]:
        if not (Path(__file__).parent.parent / "studies" / f"{name}.py").exists():
            raise FlowcarveError(
                f"Bad config at studies: there is no study named {name!r}. Correct the name, or "
                "remove it."
            )


def _check_markers(markers: dict[str, Any]) -> None:
    """Refuse a key of one method for marker genes beside the other method."""
    if not markers["clusterer"] and markers["randomize"]:
        raise FlowcarveError("Bad config at markers: randomize needs a clusterer. Leave it out.")
    for key in ("resolution", "batch", "compare_to"):
        if markers["clusterer"] and markers[key]:
            raise FlowcarveError(
                f"Bad config at markers: {key} cannot be combined with clusterer. Leave out one."
            )


def _apply_types(value: Any, schema: Any, definitions: dict[str, Any]) -> Any:
    """Return `value` with its text, at any depth, converted to the types that `schema` names."""
    if not isinstance(schema, dict):
        return value
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    if isinstance(value, dict):
        schema_by_key = schema.get("properties", {})
        default_schema = schema.get("additionalProperties")
        return {
            key: _apply_types(item, schema_by_key.get(key, default_schema), definitions)
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [_apply_types(item, schema.get("items"), definitions) for item in value]
    kinds = schema.get("type", [])
    return _parse_text(value, [kinds] if isinstance(kinds, str) else kinds)


def _parse_text(value: Any, kinds: list[str]) -> Any:
    """Return text as the first of the schema's types, `kinds`, that it spells.

    Digits stay text where a string is allowed. Text that is none of `kinds` is returned as it is,
    for the schema to refuse.
    """
    if not isinstance(value, str):
        return value
    for kind in kinds:
        if value.lower() in WORDS.get(kind, {}):
            return WORDS[kind][value.lower()]
        if kind in NUMBERS and "string" not in kinds:
            try:
                return NUMBERS[kind](value)
            except ValueError:
                continue
    return value
