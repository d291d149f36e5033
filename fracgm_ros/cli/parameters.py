"""The node's parameters as flags, and from a ROS 2 parameter file."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml

from fracgm_ros.errors import InputError
from fracgm_ros.io.bin_files import LAYOUTS
from fracgm_ros.io.files import errors_about, one_line
from fracgm_ros.io.yaml_files import read_yaml_file
from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.settings import Settings

NODE_NAME = "fracgm"
# Columns. Parameters are indented by four, so a tab among them lines up with the others.
TAB_SIZE = 4
_SECTION = "ros__parameters"
# Parameters that ROS gives every node, and that "ros2 param dump" therefore writes.
_BUILT_IN = ("use_sim_time", "qos_overrides", "start_type_description_service")
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_DEFAULTS: dict[str, Any] = {declared.name: declared.default for declared in fields(NodeSettings)}
_CHOICES = {declared.name for declared in fields(NodeSettings) if "choices" in declared.metadata}


def add_parameter_flags(parser: argparse.ArgumentParser, *node_names: str) -> None:
    """Add --params-file and a flag for each parameter; --help shows those that have an effect."""
    group = parser.add_argument_group("the node's parameters (a flag overrides the file)")
    group.add_argument("--params-file", type=Path, metavar="YAML", help="ROS 2 parameter file")
    shown = {*node_names, *(declared.name for declared in fields(Settings))}
    for declared in fields(NodeSettings):
        default, choices = declared.default, declared.metadata.get("choices")
        is_switch = isinstance(default, bool)
        choices = ("true", "false") if is_switch else choices
        text = declared.metadata["description"].replace("%", "%%")
        usual = "by the recording" if declared.name == "mode" else str(default).lower()
        usual = "none" if isinstance(default, tuple) else usual
        text += f" Default: {usual}." if usual else ""
        kinds: dict[type, str] = {str: "NAME", tuple: "X,Y,Z,X,Y,Z"}
        group.add_argument(
            "--" + declared.name.replace("_", "-"),
            metavar="|".join(choices) if choices else kinds.get(type(default), "N"),
            help=text if declared.name in shown else argparse.SUPPRESS,
        )


def add_bin_layout_flag(parser: argparse.ArgumentParser) -> None:
    """Add --bin-layout."""
    text = f"of .bin files that are not KITTI's: {', '.join(LAYOUTS)}"
    parser.add_argument("--bin-layout", choices=LAYOUTS, metavar="NAME", help=text)


def settings_from(arguments: argparse.Namespace) -> tuple[NodeSettings, set[str]]:
    """Return the settings of the file and the flags, and the names that either gave."""
    values = read_parameter_file(arguments.params_file) if arguments.params_file else {}
    for name in _DEFAULTS:
        if (text := getattr(arguments, name)) is not None:
            values[name] = typed_value(name, text)
    return NodeSettings().updated(**values), set(values)


def read_parameter_file(path: Path, others_allowed: bool = False) -> dict[str, Any]:
    """Return the checked values that a file gives this node. Raises InputError.

    The file is ROS 2's, with sections for ``/**`` and for nodes, or just names and values.
    With `others_allowed`, unknown names are left out, as the node does.
    """
    with errors_about(path):
        root = _parse(read_yaml_file(path))
        values: dict[str, Any] = {}
        for section in _own_sections(root):
            for name, text in section.items():
                if name.lower() in _DEFAULTS:
                    values[name.lower()] = typed_value(name.lower(), text)
                elif not (others_allowed or name.split(".")[0] in _BUILT_IN):
                    values[name] = text
        try:
            NodeSettings().updated(**values)
        except ValueError as error:
            raise InputError(str(error)) from error
    return values


def _parse(text: str) -> dict[str, Any]:
    """Return nested dictionaries of text: YAML 1.1 would mistype 1e-6, and a frame called "no"."""
    # YAML allows no tabs, and no title but a comment. Lines keep their numbers.
    lines = text.expandtabs(TAB_SIZE).replace("\u00a0", " ").split("\n")
    first = next((index for index, line in enumerate(lines) if re.match(r"[^#]*:", line)), 0)
    try:
        root = _plain(yaml.compose("\n" * first + "\n".join(lines[first:]), yaml.BaseLoader))
    except yaml.MarkedYAMLError as error:
        where = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(f"is not valid YAML: {where}{error.problem}") from error
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"is not valid YAML: {one_line(error)}") from error
    if not isinstance(root, dict):
        raise InputError("holds no parameters: expected lines such as 'voxel_size: 0.5'")
    return root


def _plain(node: yaml.Node | None) -> Any:
    if not isinstance(node, yaml.MappingNode):
        if isinstance(node, yaml.SequenceNode):
            items = (
                each.value if isinstance(each, yaml.ScalarNode) else "..." for each in node.value
            )
            return f"[{', '.join(items)}]"
        return node and node.value
    mapping: dict[str, Any] = {}
    for key, value in node.value:
        name, content = str(_plain(key)), _plain(value)
        if mapping.setdefault(name, content) != content:
            raise InputError(f"is ambiguous: line {key.start_mark.line + 1} sets {name!r} again")
    return mapping


def _sections(tree: dict[str, Any], node: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each node's name, without its namespace, and its parameters."""
    for key, value in tree.items():
        if key.lower() == _SECTION and isinstance(value, dict):
            yield node.split("/")[-1], value
        elif isinstance(value, dict):
            yield from _sections(value, key)
        else:
            raise InputError(f"is truncated or misplaces {key!r}: expected NODE: {_SECTION}: ...")


def _own_sections(root: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the wildcard sections, then this node's, which overrides them."""
    if any(name.lower() in _DEFAULTS for name in root) or all(
        isinstance(value, str) and value for value in root.values()
    ):
        return [root]
    sections = list(_sections(root))
    shared = [values for node, values in sections if node in ("*", "**")]
    named = [(node, values) for node, values in sections if node not in ("*", "**")]
    own = [values for node, values in named if node == NODE_NAME]
    # A launch file may have renamed the node.
    own = own or [v for _, v in named if len(sections) == 1 or v.keys() & _DEFAULTS.keys()]
    if len(own) > 1:
        raise InputError("is ambiguous: several nodes could be this one; keep one section")
    if not own and not shared:
        raise InputError(f"has no section for the node {NODE_NAME} or for /**")
    return shared + own


def typed_value(name: str, text: Any) -> Any:
    """Return text as the parameter's type, or unchanged for the settings to refuse."""
    kind: type = type(_DEFAULTS.get(name))
    if not isinstance(text, str):
        return text
    if name in _CHOICES:
        return text.lower()
    if kind is bool:
        return _BOOLEANS.get(text.lower(), text)
    if kind in (int, float) and not re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):  # 1,000: which?
        with suppress(ValueError):
            return float(text.replace(",", "."))
    return text
