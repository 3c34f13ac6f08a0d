"""Generates the package `tercet.v1` from proto/ whenever the library is built."""

from pathlib import Path
from typing import Any

from grpc_tools import protoc
from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class GenerateMessages(BuildHookInterface):  # type: ignore[misc]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        proto, source = Path(self.root).parent / "proto", Path(self.root) / "src"
        files = [str(file) for file in proto.glob("tercet/v1/*.proto")]
        if not files:
            raise RuntimeError(f"{proto} is missing. Install from a whole checkout: pip install ./python")
        if protoc.main(["protoc", f"-I{proto}", f"--python_out={source}", f"--pyi_out={source}", *files]) != 0:
            raise RuntimeError(f"protoc could not compile {proto}.")
        (source / "tercet/v1/__init__.py").touch()
