"""Which torch `scripts/setup` asks for, with stand-ins for pip and the machine."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SETUP = Path(__file__).parents[1] / "scripts" / "setup"
STAND_INS = {
    "python": "exit 1",  # it has no torch yet
    "uname": 'echo "${SYSTEM:-Linux}"',
    "nvidia-smi": """
        [ -n "$CUDA" ] || exit 9
        [ $# = 0 ] && echo "| Driver Version: 550.54  CUDA Version: $CUDA |" || echo "${GPU:-8.0}"
    """,
    "pip": """
        case $* in
          index*) echo "Available versions: 2.14.1, ${OFFERED:-2.13.0}, 2.4.0";;
          *"whl/${MISSING:-nothing}"*) exit 1;;
          *" -e "*) ;;
          *) echo "$*" >> "$QHSRI_VENV/installed";;
        esac
    """,
}


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins need a shell")
@pytest.mark.parametrize(
    ("machine", "ending"),
    [
        ({}, "/whl/cpu"),
        ({"SYSTEM": "MINGW64_NT-10.0"}, "/whl/cpu"),
        ({"SYSTEM": "Darwin"}, "-q torch>=2.4"),
        ({"OFFERED": "2.13.0+cpu"}, "-q torch>=2.4,==2.13.0+cpu"),
        ({"MISSING": "c"}, "-q torch>=2.4"),
        ({"CUDA": "13.1", "OFFERED": "2.13.0+cpu"}, "/whl/cu130"),
        ({"CUDA": "13.0", "GPU": "7.0"}, "/whl/cu126"),
        ({"CUDA": "12.2"}, "/whl/cu121"),
        ({"CUDA": "12.8", "MISSING": "cu128"}, "/whl/cu126"),
        ({"CUDA": "11.4"}, "/whl/cpu"),
        ({"CUDA": "13.0", "QHSRI_TORCH": "torch==2.9.1"}, "-q torch==2.9.1"),
    ],
)
def test_the_torch_suits_the_machine(machine, ending, tmp_path):
    folder = tmp_path / ("Scripts" if "MINGW" in machine.get("SYSTEM", "") else "bin")
    folder.mkdir()
    for name, script in (STAND_INS | {"python3": "true"}).items():
        (folder / name).write_text(f"#!/bin/sh\n{script}\n")
        (folder / name).chmod(0o755)
    environment = {"PATH": f"{folder}:{os.environ['PATH']}", "QHSRI_VENV": str(tmp_path)}
    command = ["bash", "-euo", "pipefail", "-c", 'source "$0" ""', SETUP]
    subprocess.run(command, env=environment | machine, check=True)
    (installed,) = (tmp_path / "installed").read_text().splitlines()
    assert installed.endswith(ending)
