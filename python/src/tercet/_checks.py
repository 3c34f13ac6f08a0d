"""Refuses bad arguments at once, and before they can reach the stream, where one could end it for every caller."""

import inspect
from collections.abc import Collection

from ._errors import TercetError, invalid
from ._participant import Action
from .v1 import coordinator_pb2 as pb

DAY_SECONDS = 24 * 3600
HOLD_MAX_DAYS = 366
REASON_MAX_CHARS = 500
KEY_MAX_BYTES = 255
NAME_MAX_CHARS = 100
VERSION_MAX = 100


def check_seconds(name: str, seconds: float, max_days: int = 24) -> float:
    if not isinstance(seconds, int | float) or not seconds > 0:
        raise invalid(f"{name} is a number of seconds, above 0.")
    if seconds > max_days * DAY_SECONDS:
        raise TercetError("LIMIT_EXCEEDED", f"{name} is in seconds, and at most {max_days} days.")
    return seconds


def check_key(name: str, key: str | None) -> str | None:
    if key is None:
        return None
    if not isinstance(key, str) or not key or key.encode(errors="replace").decode() != key:
        raise invalid(f"{name} is a str of valid Unicode, and not empty.")
    if len(key.encode()) > KEY_MAX_BYTES:
        raise TercetError("LIMIT_EXCEEDED", f"{name} has over {KEY_MAX_BYTES} bytes. Use a hash of it.")
    return key


def check_hold(seconds: float) -> int:
    """Gives it in milliseconds."""
    return max(1, round(check_seconds("hold", seconds, HOLD_MAX_DAYS) * 1000))


def check_ref(what: str, transaction_id: str | None, key: str | None) -> pb.Ref:
    if (transaction_id is None) == (key is None):
        raise invalid(f"{what} takes either a transaction's id or a key.")
    return pb.Ref(transaction_id=check_key("transaction_id", transaction_id), key=check_key("key", key))


def check_reason(reason: str | None) -> str | None:
    if reason is None:
        return None
    if not isinstance(reason, str) or not reason.strip() or reason.encode(errors="replace").decode() != reason:
        raise invalid("reason is a str of valid Unicode, and not blank.")
    if len(reason.encode("utf-16-be")) > 2 * REASON_MAX_CHARS:
        raise TercetError("LIMIT_EXCEEDED", f"reason has over {REASON_MAX_CHARS} characters. Use a shorter one.")
    return reason


def check_action(action: Action, taken: Collection[str]) -> None:
    name = action.name
    if not isinstance(name, str) or not name.isprintable() or not 0 < len(name) <= NAME_MAX_CHARS:
        raise invalid(f"An action's name has 1 to {NAME_MAX_CHARS} printable characters.")
    if type(action.version) is not int or not 1 <= action.version <= VERSION_MAX:
        raise invalid(f"The version of {name} is a whole number from 1 to {VERSION_MAX}.")
    if len(action.names()[-1]) > NAME_MAX_CHARS:
        raise invalid(f"With its version, the name {name} has over {NAME_MAX_CHARS} characters.")
    if action.upgrade is not None and (action.version == 1 or not callable(action.upgrade)):
        raise invalid(f"The upgrade of {name} is a function, and needs version=2 or more.")
    if any(each in taken for each in action.names()):
        raise TercetError("CONFLICT", f"Two actions are named {name}. Give one of them another name=.")
    handlers = [action.body, action.cancel, *([] if action.confirm is None else [action.confirm])]
    if not all(callable(handler) and not inspect.iscoroutinefunction(handler) for handler in handlers):
        raise invalid(f"The try, confirm and cancel of {name} must be plain functions, not async ones.")
    parameters = inspect.signature(action.body).parameters.values()
    if any(one.kind in (one.KEYWORD_ONLY, one.VAR_KEYWORD) for one in parameters):
        raise invalid(f"Arguments are stored by position, so {name} cannot have keyword-only parameters.")
    # A cancel that cannot be called would otherwise show only once something is reserved.
    arguments = [None for one in parameters if one.kind is not one.VAR_POSITIONAL] or [None]
    for handler in handlers:
        try:
            inspect.signature(handler).bind(*arguments)
        except TypeError as error:
            raise invalid(f"Each handler of {name} must take a tx and then the try's arguments: {error}.") from None
