"""What a proposal or a surrogate is called in the bench's tables."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

from sbi_rui.storage.state import spec_of

__all__ = ["name_of", "name_with"]


def name_with(name: str, options: Mapping[str, Any]) -> str:
    listed = ", ".join(f"{key}={value}" for key, value in options.items())
    return f"{name}({listed})" if options else name


def name_of(part: Any, registry: dict[str, Any]) -> str:
    """With the options that differ from a built-in part's defaults, or all of a user's part."""
    if "custom" not in (spec := spec_of(part, registry)):
        usual = vars(registry[spec["name"]]())
        return name_with(spec["name"], {k: v for k, v in spec["options"].items() if v != usual[k]})
    name = spec["custom"].removesuffix(" {}")
    if type(part).__repr__ is not object.__repr__:
        return name
    attributes = getattr(part, "__dict__", {})  # the spec leaves out whole numbers
    return name_with(
        name, {k: v for k, v in attributes.items() if isinstance(v, Integral) and k[0] != "_"}
    )
