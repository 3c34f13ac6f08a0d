import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pytest

from tercet import TercetError

WAIT_SECONDS = 30.0


@contextmanager
def raises(code: str, match: str | None = None) -> Iterator[None]:
    with pytest.raises(TercetError, match=match) as raised:
        yield
    assert raised.value.code == code


def until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + WAIT_SECONDS
    while not condition():
        assert time.monotonic() < deadline, "The condition never held."
        time.sleep(0.02)
