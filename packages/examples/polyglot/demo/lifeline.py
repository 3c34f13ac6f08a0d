"""Runs a script until its input closes, so that it does not outlive the demo, however that ends."""

import os
import runpy
import sys
import threading


def exit_at_end_of_input() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


threading.Thread(target=exit_at_end_of_input, daemon=True).start()
runpy.run_path(sys.argv[1], run_name="__main__")
