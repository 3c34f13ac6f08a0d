"""Against a coordinator with mutual TLS and a token for the service "bank"."""

import os
from pathlib import Path
from typing import Any

import pytest
from support import raises

from tercet import Tercet, Tls

TOKEN = os.environ["TERCET_TEST_TOKEN"]
CERT, KEY = (Path(os.environ[f"TERCET_TEST_{name}"]).read_bytes() for name in ("CERT", "KEY"))
TLS = Tls(ca=CERT, cert=CERT, key=KEY)


def connect(**changes: Any) -> Tercet:
    right: dict[str, Any]
    right = {"service": "bank", "coordinator": os.environ["TERCET_COORDINATOR"], "token": TOKEN, "tls": TLS}
    return Tercet(**(right | changes))


@pytest.mark.parametrize("changes", [{}, {"token": lambda: f"{TOKEN}\n", "tls": lambda: TLS}])
def test_the_right_credentials_commit(changes: dict[str, Any]) -> None:
    with connect(**changes) as tercet:
        assert tercet.status(tercet.transaction(lambda: tercet.transaction_id)) == "confirmed"


def test_it_goes_on_to_the_next_coordinator() -> None:
    with connect(coordinator=[os.environ["TERCET_TEST_DEAD_ADDRESS"], os.environ["TERCET_COORDINATOR"]]) as tercet:
        assert tercet.transaction(lambda: "done") == "done"


@pytest.mark.parametrize(
    ("changes", "code"),
    [
        ({"token": None}, "UNAUTHENTICATED"),
        ({"token": f"{TOKEN}-not"}, "UNAUTHENTICATED"),
        ({"token": f"{TOKEN}\nmore"}, "UNAUTHENTICATED"),
        ({"token": lambda: 1 / 0}, "UNAUTHENTICATED"),
        ({"service": "another"}, "PERMISSION_DENIED"),
        ({"tls": True}, "INVALID_ARGUMENT"),
        ({"tls": None, "patience": 0.5}, "UNAVAILABLE"),
        ({"tls": Tls(ca=CERT), "patience": 0.5}, "UNAVAILABLE"),
        ({"tls": Tls(cert=CERT, key=KEY), "patience": 0.5}, "UNAVAILABLE"),
    ],
)
def test_the_wrong_ones_fail_the_start(changes: dict[str, Any], code: str, capfd: pytest.CaptureFixture[str]) -> None:
    with raises(code, f"^(?!.*{TOKEN})"):
        connect(**changes).start()
    assert TOKEN not in capfd.readouterr().err
