"""The test service of docs/conformance.md."""

import os
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

from databases import native, open_database, run

from tercet import Tercet, TercetError, Tx
from tercet._codec import Codec

Steps = list[dict[str, Any]]


class Refused(Exception):
    def __init__(self, detail: object) -> None:
        super().__init__("refused on request")
        self.detail = detail


codec = Codec()
tercet = Tercet(
    service="python", coordinator=os.environ["TERCET_COORDINATOR"], db=open_database(), errors=[Refused], patience=3
)


def post(url: str, body: bytes, headers: dict[str, str]) -> bytes:
    with build_opener(ProxyHandler({})).open(Request(url, body, headers)) as response:
        return bytes(response.read())


def record(tx: Tx, phase: str, url: str, value: object) -> bytes:
    tx.execute(native("INSERT INTO effect (url, phase) VALUES (?, ?)"), (url, phase))
    told = {"id": tx.branch_id, "decision": tx.decision} if value == "branch" else value
    told = tx.reason.message if value == "reason" and tx.reason else told
    return post(f"{url}/{phase}", codec.encode(told), {})


def phase_two(phase: str) -> Callable[..., object]:
    return lambda tx, url, value, _: record(tx, phase, url, value)


@tercet.action(confirm=phase_two("confirm"), cancel=phase_two("cancel"))
def note(tx: Tx, url: str, value: object, steps: Steps) -> Any:
    answer = record(tx, "try", url, value)
    run_steps(steps)
    return codec.decode(answer)


@tercet.action(cancel=phase_two("cancel"), version=2, upgrade=lambda old, version: [old[0], [version, old[1]], old[2]])
def revised(tx: Tx, url: str, value: object, steps: Steps) -> None:
    record(tx, "try", url, value)


def run_steps(steps: Steps) -> list[object]:
    return [run_step(step) for step in steps]


def run_step(step: dict[str, Any]) -> object:
    match step["do"]:
        case "try":
            return note(step["url"], step["value"], step["steps"])
        case "revised":
            revised(step["url"], step["value"], step["steps"])
            return None
        case "refuse":
            raise Refused(step["detail"])
        case "call":
            with tercet.call() as headers:
                post(step["url"], b"", headers)
            return None
        case "catch":
            try:
                return run_steps(step["steps"])
            except Exception:
                return None
        case "attempt":
            with tercet.attempt():
                return run_steps(step["steps"])
    raise RuntimeError("The step threw.")


def act_on_hold(request: dict[str, Any]) -> list[object]:
    key = request["key"]
    match request["do"]:
        case "prepare":
            return tercet.prepare(lambda: run_steps(request["steps"]), key=key, hold=request["holdMs"] / 1000).result
        case "extend":
            return [tercet.extend(key=key, hold=request["holdMs"] / 1000)]
        case "confirm":
            tercet.confirm(key=key, value=request.get("value"))
        case "cancel":
            tercet.cancel(key=key, reason=request.get("reason"))
    return []


class Routes(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        try:
            request = codec.decode(self.rfile.read(int(self.headers["content-length"])))
            status, body = 200, codec.encode(self.answer(request))
        except Exception as error:
            code = error.code if isinstance(error, TercetError) else None
            detail = error.detail if isinstance(error, Refused) else None
            status, body = 500, codec.encode({"code": code, "message": str(error), "detail": detail})
        self.send_response(status)
        self.end_headers()
        self.wfile.write(body)

    def answer(self, request: dict[str, Any]) -> object:
        if self.path == "/join":
            with tercet.join(self.headers):
                return run_steps(request["steps"])
        if self.path == "/transaction":
            timeout = request["timeoutMs"] / 1000
            return tercet.transaction(lambda: run_steps(request["steps"]), key=request.get("key"), timeout=timeout)
        if self.path == "/hold":
            return act_on_hold(request)
        return [phase for (phase,) in run("SELECT phase FROM effect WHERE url = ?", request["url"])]

    def log_message(self, *_: object) -> None:
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 128


if __name__ == "__main__":
    run("CREATE TABLE effect (url VARCHAR(255), phase VARCHAR(10))")
    with tercet:
        Server(("127.0.0.1", int(os.environ["PORT"])), Routes).serve_forever()
