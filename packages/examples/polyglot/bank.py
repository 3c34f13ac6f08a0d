"""A bank in Python. It has the settings, the table and the transfers and credits routes of ../bank."""

import json
import os
import re
import sqlite3
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.error import HTTPError, URLError
from urllib.request import Request, urlopen

from tercet import Database, Tercet, TercetError, Tx

NAME = os.environ["BANK_NAME"]
FILE = os.environ["BANK_DATABASE"].removeprefix("sqlite:")
TIMEOUT_SECONDS = 30
BODY_MAX_BYTES = 4_096
CENTS_MAX = 1_000_000_000_000
STATUS_OF = {
    "INVALID_ARGUMENT": 400,
    "NO_TRANSACTION": 400,
    "CONFLICT": 409,
    "TRANSACTION_CANCELLED": 422,
    "UNAVAILABLE": 503,
    "OUTCOME_UNKNOWN": 504,
}

tercet = Tercet(service=NAME, coordinator=os.environ["BANK_COORDINATOR"].split(","), db=Database.sqlite(FILE))


class Refusal(Exception):
    """The bank will not do this, and asking again will not help."""


class BadRequest(Exception):
    pass


def change(tx: Tx, account: str, *, balance: int = 0, frozen: int) -> None:
    sql = "UPDATE account SET balance = balance + ?, frozen = frozen + ? WHERE id = ?"
    if not tx.execute(sql, (balance, frozen, account)).rowcount:
        raise Refusal(f"there is no account {account}")


def settle_debit(tx: Tx, account: str, cents: int) -> None:
    change(tx, account, frozen=-cents)


def release_debit(tx: Tx, account: str, cents: int) -> None:
    change(tx, account, frozen=-cents, balance=cents)


@tercet.action(confirm=settle_debit, cancel=release_debit)
def debit(tx: Tx, account: str, cents: int) -> None:
    change(tx, account, frozen=cents, balance=-cents)
    if tx.execute("SELECT 1 FROM account WHERE id = ? AND balance < 0", [account]).rows:
        raise Refusal(f"{account} has insufficient funds")


def settle_credit(tx: Tx, account: str, cents: int) -> None:
    change(tx, account, frozen=-cents, balance=cents)


def release_credit(tx: Tx, account: str, cents: int) -> None:
    change(tx, account, frozen=-cents)


@tercet.action(confirm=settle_credit, cancel=release_credit)
def credit(tx: Tx, account: str, cents: int) -> None:
    change(tx, account, frozen=cents)


def send(payer: str, payee: str, cents: int) -> None:
    debit(payer, cents)
    body = json.dumps({"account": payee, "cents": cents}).encode()
    try:
        with tercet.call() as headers:
            urlopen(Request(f"{os.environ['OTHER_BANK']}/credits", body, headers), timeout=TIMEOUT_SECONDS).close()
    except HTTPError as error:
        if error.code == 422:
            raise Refusal(f"the other bank says: {json.load(error)['error']}") from error
        raise


class Api(BaseHTTPRequestHandler):
    """There is no authentication here: a real bank checks the customer, and lets only the other bank post credits."""

    def do_POST(self) -> None:
        try:
            status, body = self.route()
        except BadRequest as error:
            status, body = 400, {"error": str(error)}
        except Refusal as error:
            status, body = 422, {"error": str(error)}
        except URLError as error:
            status, body = 502, {"error": f"the call to the other bank failed: {error}"}
        except TercetError as error:
            status, body = STATUS_OF.get(error.code, 500), {"code": error.code, "error": str(error)}
        self.send_response(status)
        self.send_header("content-type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def route(self) -> tuple[int, dict[str, object]]:
        if self.path == "/credits":
            move = self.read_body("account")
            with tercet.join(self.headers):
                credit(move["account"], move["cents"])
            return 200, {"reserved": move}
        if self.path == "/transfers":
            transfer = self.read_body("number", "from", "to")
            tercet.transaction(
                lambda: send(transfer["from"], transfer["to"], transfer["cents"]),
                key=transfer["number"],
                fingerprint=transfer,
                timeout=TIMEOUT_SECONDS,
            )
            return 200, {"confirmed": transfer}
        return 404, {"error": "not found"}

    def read_body(self, *names: str) -> dict[str, Any]:
        try:
            size = int(self.headers.get("content-length", 0))
            body = json.loads(self.rfile.read(size)) if 0 < size <= BODY_MAX_BYTES else None
        except ValueError:
            body = None
        if not isinstance(body, dict):
            raise BadRequest(f"the body is not a JSON object of up to {BODY_MAX_BYTES} bytes")
        for name in names:
            if not isinstance(body.get(name), str) or not re.fullmatch(r"[a-z0-9-]{1,40}", body[name]):
                raise BadRequest(f"{name}: expected 1 to 40 of a-z, 0-9 and -")
        if type(body.get("cents")) is not int or not 0 < body["cents"] <= CENTS_MAX:
            raise BadRequest(f"cents: expected a whole number from 1 to {CENTS_MAX}")
        return body


if __name__ == "__main__":
    with closing(sqlite3.connect(FILE)) as db:
        db.execute("CREATE TABLE IF NOT EXISTS account (id TEXT PRIMARY KEY, balance INTEGER, frozen INTEGER)")
    with tercet, ThreadingHTTPServer(("127.0.0.1", int(os.environ["BANK_PORT"])), Api) as server:
        print(f"{NAME} is listening on port {server.server_port}", flush=True)
        server.serve_forever()
