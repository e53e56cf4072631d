"""Check the workflow's config, with a short message for each mistake."""

from pathlib import Path
from typing import Any

import jsonschema
import yaml

from flowcarve.core.errors import FlowcarveError
from flowcarve.models import families

WORDS: dict[str, dict[str, bool | None]] = {
    "boolean": {"true": True, "false": False},
    "null": {"null": None, "none": None},
}
NUMBERS = {"integer": int, "number": float}


def check_config(config: dict[str, Any], schema_file: Path) -> None:
    """Also gives their types, in place, to the nested values that `--config` passes as text."""
    schema = yaml.safe_load(schema_file.read_text(encoding="utf-8"))
    config.update(_typed(config, schema, schema["$defs"]))
    validator = jsonschema.Draft202012Validator(schema)
    if error := jsonschema.exceptions.best_match(validator.iter_errors(config)):
        where = ".".join(map(str, error.absolute_path)) or "the top level"
        known = ""
        if error.validator == "additionalProperties":
            known = f" Known keys: {', '.join(error.schema['properties'])}."
        raise FlowcarveError(f"Bad config at {where}: {error.message}.{known}")
    names = [analysis["name"] for analysis in config["analyses"]]
    if len(set(names)) < len(names):
        raise FlowcarveError("Bad config at analyses: two analyses have the same name.")
    for family in {analysis.get("family") for analysis in config["analyses"]} - {None}:
        if family not in families.NAMES:
            raise FlowcarveError(
                f"Bad config at analyses: the family {family!r} is not one of {families.NAMES}."
            )
    for name in config["studies"]:
        if not (Path(__file__).parent.parent / "studies" / f"{name}.py").exists():
            raise FlowcarveError(f"Bad config at studies: there is no study named {name!r}.")


def _typed(value: Any, schema: Any, definitions: dict[str, Any]) -> Any:
    if not isinstance(schema, dict):
        return value
    if "$ref" in schema:
        schema = definitions[schema["$ref"].rpartition("/")[2]]
    if isinstance(value, dict):
        known, other = schema.get("properties", {}), schema.get("additionalProperties")
        return {key: _typed(v, known.get(key, other), definitions) for key, v in value.items()}
    if isinstance(value, list):
        return [_typed(item, schema.get("items"), definitions) for item in value]
    kinds = schema.get("type", [])
    return _parsed(value, [kinds] if isinstance(kinds, str) else kinds)


def _parsed(value: Any, kinds: list[str]) -> Any:
    """Text that is none of `kinds` is left for the schema to refuse."""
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
