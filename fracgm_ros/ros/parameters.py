"""`NodeSettings` as ROS parameters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import Field, fields, replace
from typing import Any

from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.node import Node
from rclpy.parameter import Parameter

from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.settings import unknown_name_message

NAMES = [declared.name for declared in fields(NodeSettings)]


class Parameters:
    """Declares every setting on a node, and keeps `settings` equal to the parameters.

    Raises ValueError if a value given at start-up is bad. Later ones are refused with the reason.
    """

    def __init__(self, node: Node) -> None:
        # rclpy has no public view of the values given at start-up that are not yet declared.
        given = node._parameter_overrides
        self.settings = _changed(NodeSettings(), given.values())
        for declared in fields(NodeSettings):
            value = getattr(self.settings, declared.name)
            value = list(value) if isinstance(value, tuple) else value
            node.declare_parameter(declared.name, value, _describe(declared), ignore_override=True)
        for name in given:
            # Only a warning: a file under "/**" may also be meant for other nodes.
            if not node.has_parameter(name) and not name.startswith("qos_overrides."):
                node.get_logger().warning(unknown_name_message(name, NAMES))
        node.add_on_set_parameters_callback(self._on_set)

    def _on_set(self, parameters: list[Parameter]) -> SetParametersResult:
        try:
            self.settings = _changed(self.settings, parameters)
        except ValueError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


def _changed(settings: NodeSettings, parameters: Iterable[Parameter]) -> NodeSettings:
    return replace(settings, **{p.name: p.value for p in parameters if p.name in NAMES})


def _describe(declared: Field[Any]) -> ParameterDescriptor:
    limits, kind = declared.metadata, type(declared.default)
    descriptor = ParameterDescriptor(
        description=limits["description"],
        read_only=limits.get("fixed", False),
        dynamic_typing=kind in (int, float, tuple),  # c:=1 as well as c:=1.0
    )
    if "choices" in limits:
        descriptor.additional_constraints = "one of: " + ", ".join(limits["choices"])
    if "range" in limits:
        low, high = map(kind, limits["range"])
        if kind is int:
            descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
        else:
            descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
    return descriptor
