"""Changing params.yaml with its comments and layout kept."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import StringIO
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, MappingNode, Node, ScalarNode, SequenceNode
from ruamel.yaml.comments import CommentedMap, CommentedSeq
from ruamel.yaml.scalarstring import DoubleQuotedScalarString

from pipeline.config.params import parse_params, read_yaml
from pipeline.files import replacing, write_text


@contextmanager
def editing(path: Path) -> Iterator[Any]:
    """Yield the file's content to change. It is written back only if it is still valid."""
    yaml = YAML()
    yaml.preserve_quotes = True
    yaml.width = 4096
    yaml.indent(mapping=2, sequence=4, offset=2)
    content = read_yaml(path, yaml)
    yield content
    text = StringIO()
    yaml.dump(content, text)
    parse_params(YAML(typ="safe", pure=True).load(text.getvalue()))
    write_text(path, text.getvalue())


def quote_dates(path: Path) -> bool:
    """Put quotes around each bare date, which DVC cannot read, and change nothing else. Say whether there was one."""
    text = path.read_bytes().decode()
    dates = {(node.end_mark.index, node.value) for node in _dates(YAML(pure=True).compose(text))}
    for end, date in sorted(dates, reverse=True):
        text = f'{text[: end - len(date)]}"{date}"{text[end:]}'
    if dates:
        with replacing(path.resolve()) as draft:
            draft.write_bytes(text.encode())
    return bool(dates)


def _dates(node: Node | None) -> Iterator[Node]:
    if isinstance(node, MappingNode):
        yield from (date for _, value in node.value for date in _dates(value))
    elif isinstance(node, SequenceNode):
        yield from (date for item in node.value for date in _dates(item))
    elif isinstance(node, ScalarNode) and str(node.tag).endswith(":timestamp") and not node.style:
        yield node


def section(parent: Any, key: str) -> Any:
    """The mapping under this key, made if need be, to be written one entry to a line."""
    if not parent.get(key):
        parent[key] = CommentedMap()
    return parent[key]


def styled(value: Any, in_list: bool = False) -> Any:
    """A value to write: lists on one line, and quotes around text that YAML could take for something else."""
    if isinstance(value, dict):
        return CommentedMap({key: styled(item, in_list) for key, item in value.items()})
    if isinstance(value, list):
        items = CommentedSeq(styled(item, True) for item in value)
        items.fa.set_flow_style()
        return items
    if isinstance(value, str) and value.lower() in ("yes", "no", "on", "off", "y", "n"):
        return DoubleQuotedScalarString(value)
    # Where ruamel.yaml's C parser is installed, DVC uses it, and it refuses these signs unquoted between brackets.
    if isinstance(value, str) and in_list and {":", "?"} & set(value):
        return DoubleQuotedScalarString(value)
    return value
