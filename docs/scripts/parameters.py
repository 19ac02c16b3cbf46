"""Write docs/parameters.md from the job's JSON schema: `python -m docs.scripts.parameters`."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tomoserve.methods.registry import METHODS
from tomoserve.spec.job import Job

PAGE = Path(__file__).parents[1] / "parameters.md"
_INTRODUCTION = """\
# Parameters

<!-- Generated from the job's schema by `python -m docs.scripts.parameters`. Do not edit. -->

A job is one JSON object, the same for REST, `--job` and Python. Only `method.name` is required.
What the job states wins over the file, and the file over the defaults. An unknown field is an
error. A dotted name here is also a name for `--set`. `GET /v1/methods` gives the schema itself.
"""
_NOUNS = {"integer": "whole number", "number": "number", "string": "text", "object": "object"}
# Bounds beyond these only guard against overflow, and would crowd out those that matter.
_TINY, _HUGE = 1e-6, 1e6
Node = dict[str, Any]


class Reference:
    """The page for one schema."""

    def __init__(self, schema: Node) -> None:
        self._schema = schema
        self._places: dict[str, str] = {}
        self._owners: dict[str, str] = {}

    def page(self) -> str:
        fields = dict(self._schema["properties"])
        methods = fields.pop("method")["discriminator"]["mapping"]
        parts = {name: node for name, node in fields.items() if "$ref" in node}
        plain = {name: node for name, node in fields.items() if name not in parts}
        blocks = [_INTRODUCTION, "## Job\n", self._table({"properties": plain}, "")]
        for name, node in parts.items():
            self._places[node["$ref"]] = name
            part = self._resolve(node)
            blocks += [f"## `{name}`\n", _help(part) + "\n", self._table(part, f"{name}.")]
        for name, method in METHODS.items():
            own = self._resolve({"$ref": methods[name]})
            own["properties"] = {k: v for k, v in own["properties"].items() if k != "name"}
            roles = ", ".join(
                f"`{role}` ({'' if kind.required else 'optional '}{kind.kind}"
                f"{', one or more' if kind.several else ''})"
                for role, kind in method.roles.items()
            )
            blocks += [f"## Method `{name}`\n", f"{_help(own)}\n\nInputs: {roles}.\n"]
            blocks += self._method_fields(name, own)
        return "\n".join(blocks)

    def _method_fields(self, method: str, record: Node) -> list[str]:
        """A field that an earlier method has, with the same meaning and default, is only named."""
        by_owner: dict[str, Node] = {}
        for name, node in record["properties"].items():
            owner = self._owners.setdefault(json.dumps([name, node], sort_keys=True), method)
            by_owner.setdefault(owner, {})[name] = node
        table = self._table(record | {"properties": by_owner.pop(method)}, "method.")
        shared = [
            f"As for [`{owner}`](#method-{owner}): {', '.join(f'`method.{n}`' for n in names)}.\n"
            for owner, names in by_owner.items()
        ]
        return [table, "".join(shared)] if shared else [table]

    def _resolve(self, node: Node) -> Node:
        if "$ref" not in node:
            return node
        return {**self._schema["$defs"][node["$ref"].rsplit("/", 1)[1]], **node}

    def _branches(self, node: Node) -> list[Node]:
        return [self._resolve(one) for one in node.get("anyOf", [node]) if one != {"type": "null"}]

    def _table(self, record: Node, prefix: str) -> str:
        rows = [("Field", "Takes", "Default", "Meaning"), ("---",) * 4, *self._rows(record, prefix)]
        return "".join("| " + " | ".join(row) + " |\n" for row in rows)

    def _rows(self, record: Node, prefix: str) -> Iterator[tuple[str, ...]]:
        for name, node in record["properties"].items():
            default = node.get("default")
            shown = "" if default in (None, "", []) or isinstance(default, dict) else _code(default)
            if name in record.get("required", ()):
                shown = "required"
            nested = list(self._records(node, prefix + name))
            seen = [self._places[one["$ref"]] for one, _ in nested if one["$ref"] in self._places]
            also = f" Its fields are those of `{seen[0]}`." if seen else ""
            yield f"`{prefix}{name}`", self._takes(node), shown, (_help(node) + also).strip()
            for inner, path in nested if not seen else ():
                self._places[inner["$ref"]] = path
                yield from self._rows(inner, f"{path}.")

    def _records(self, node: Node, path: str) -> Iterator[tuple[Node, str]]:
        """The records that a field is or holds, each with the path of its own fields."""
        for branch in self._branches(node):
            if "properties" in branch:
                yield branch, path
            elif isinstance(inner := branch.get("items"), dict):
                yield from self._records(inner, f"{path}[]")
            elif isinstance(inner := branch.get("additionalProperties"), dict):
                yield from self._records(inner, f"{path}.<name>")

    def _takes(self, node: Node) -> str:
        return ", or ".join(map(self._branch, self._branches(node)))

    def _branch(self, branch: Node) -> str:
        if "const" in branch or "enum" in branch:
            return ", ".join(map(_code, branch.get("enum", [branch.get("const")])))
        if branch["type"] == "boolean":
            return "`true`, `false`"
        if items := branch.get("prefixItems"):
            return f"list of {len(items)}: {self._takes(items[0])}"
        if branch["type"] == "array":
            return f"list: {self._takes(branch['items'])}"
        if isinstance(inner := branch.get("additionalProperties"), dict):
            return f"by name: {self._takes(inner)}"
        return _NOUNS[branch["type"]] + _bounds(branch)


def _bounds(branch: Node) -> str:
    words = {
        "minimum": "from",
        "exclusiveMinimum": "above",
        "maximum": "up to",
        "exclusiveMaximum": "below",
    }
    return "".join(
        " above 0" if 0 < branch[key] < _TINY else f" {word} {branch[key]:g}"
        for key, word in words.items()
        if key in branch and abs(branch[key]) < _HUGE
    )


def _code(value: Any) -> str:
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _help(node: Node) -> str:
    return " ".join(node.get("description", "").split()).replace("|", "\\|")


def render() -> str:
    """The page as the code defines it today."""
    return Reference(Job.model_json_schema()).page()


if __name__ == "__main__":
    PAGE.write_text(render())
