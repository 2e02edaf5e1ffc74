"""Looking up a part by its name."""

from collections.abc import Callable, Mapping
from typing import Any

from sbi_rui.core.errors import InputError, unknown_name

__all__ = ["resolve"]


def resolve(kind: str, choice: Any, registry: Mapping[str, Callable[[], Any]], *needs: str) -> Any:
    """The part that `choice` names, or `choice` itself if it has the methods in `needs`."""
    if isinstance(choice, str):
        if choice not in registry:
            raise unknown_name(kind, choice, registry)
        return registry[choice]()
    if isinstance(choice, type):
        raise InputError(f"The {kind} is a class. Pass an instance: {choice.__name__}().")
    if not all(hasattr(choice, method) for method in needs):
        raise InputError(
            f"The {kind} must be one of {', '.join(registry)}, or an object with "
            f"{' and '.join(needs)}; got {choice!r}."
        )
    return choice
