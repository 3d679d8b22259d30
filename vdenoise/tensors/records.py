"""Reach every tensor in a record, through its dataclasses, tuples, lists and dicts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

from torch import Tensor

Record = TypeVar("Record")


def map_tensors(change: Callable[[Tensor], Tensor], record: Record) -> Record:
    """`record` with `change` applied to each of its tensors."""

    def changed(value: Any) -> Any:
        if isinstance(value, Tensor):
            return change(value)
        if is_dataclass(value) and not isinstance(value, type):
            return replace(value, **{item.name: changed(getattr(value, item.name)) for item in fields(value)})
        if isinstance(value, dict):
            return {key: changed(item) for key, item in value.items()}
        return type(value)(map(changed, value)) if type(value) in (list, tuple) else value

    result: Record = changed(record)
    return result


def tensors_of(record: object) -> list[Tensor]:
    found: list[Tensor] = []

    def noted(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(noted, record)
    return found
