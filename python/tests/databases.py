"""Opens the database that TERCET_TEST_DATABASE names, in the form of `tercet serve --store`."""

import os
from contextlib import closing
from typing import Any
from urllib.parse import urlsplit

import psycopg
import pymysql

from tercet import Database
from tercet._local import execute

URL = os.environ["TERCET_TEST_DATABASE"]
ENGINE = URL.partition(":")[0]


def open_database() -> Database:
    if ENGINE == "sqlite":
        return Database.sqlite(URL.removeprefix("sqlite:"))
    if ENGINE == "postgres":
        return Database.postgres(lambda: psycopg.connect(URL))
    url = urlsplit(URL)
    account: dict[str, Any] = {"user": url.username, "password": url.password or "", "database": url.path[1:]}
    return Database.mysql(lambda: pymysql.connect(host=url.hostname, port=url.port or 3306, **account))


def native(sql: str) -> str:
    return sql if ENGINE == "sqlite" else sql.replace("?", "%s")


def run(sql: str, *parameters: object) -> list[Any]:
    """Commits one statement on a connection of its own."""
    with closing(open_database()._connect()) as connection:
        rows = execute(connection, native(sql), parameters).rows
        connection.commit()
        return rows
