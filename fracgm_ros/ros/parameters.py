"""Settings as ROS parameters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import Field, fields, replace
from typing import Any, Generic

from rcl_interfaces.msg import (
    FloatingPointRange,
    IntegerRange,
    ParameterDescriptor,
    SetParametersResult,
)
from rclpy.node import Node
from rclpy.parameter import Parameter

from fracgm_ros.modes.settings import NodeSettings
from fracgm_ros.ros.qos import PREFIX
from fracgm_ros.settings import AnySettings

# The parameters of register_node.
NAMES = [declared.name for declared in fields(NodeSettings)]


class Parameters(Generic[AnySettings]):
    """Declares every setting on a node, and keeps `settings` equal to the parameters.

    Raises ValueError if a value given at start-up is bad. Later ones are refused with the reason.
    A setting that is declared with a ``name`` is the parameter of that name.

    Attributes:
        unknown: the names given at start-up that no one has declared.
    """

    def __init__(self, node: Node, kind: type[AnySettings]) -> None:
        self._fields = {each.metadata.get("name", each.name): each for each in fields(kind)}
        # rclpy has no public view of the values given at start-up that are not yet declared.
        given = node._parameter_overrides
        self.settings = self._changed(kind(), given.values())
        for name, declared in self._fields.items():
            value = getattr(self.settings, declared.name)
            value = list(value) if isinstance(value, tuple) else value
            node.declare_parameter(name, value, _describe(declared), ignore_override=True)
        self.unknown = sorted(
            n for n in given if not (node.has_parameter(n) or n.startswith(PREFIX))
        )
        node.add_on_set_parameters_callback(self._on_set)

    def _on_set(self, parameters: list[Parameter]) -> SetParametersResult:
        try:
            self.settings = self._changed(self.settings, parameters)
        except ValueError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _changed(self, settings: AnySettings, parameters: Iterable[Parameter]) -> AnySettings:
        values = {self._fields[p.name].name: p.value for p in parameters if p.name in self._fields}
        return replace(settings, **values)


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
