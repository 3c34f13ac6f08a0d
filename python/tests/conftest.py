from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from small_bank import Bank


@pytest.fixture
def bank() -> Iterator["Bank"]:
    # Imported here, since it needs a database and other tests do not.
    from small_bank import Bank

    opened = Bank()
    with opened.tercet:
        yield opened
