"""The job array recipe of docs/studies.md, on a stand-in that follows sbatch's manual."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from botorch_qhsri import Campaign
from botorch_qhsri._study.cli import main
from tests.study.helpers import ENVIRONMENT, PATIENCE, QHSRI, ROOT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it needs a shell")

# It refuses an index of MaxArraySize or more. Else it prints an id, and fails if any task does.
SBATCH = """
for word; do case $word in --array=*) last=${word##*-};; esac; script=$word; done
[ "$last" -lt "${MAX_ARRAY_SIZE:-1001}" ] || { echo "sbatch: error: refused" >&2; exit 1; }
echo 4711
status=0
for SLURM_ARRAY_TASK_ID in $(seq "$last"); do
  export SLURM_ARRAY_TASK_ID
  TASK || status=1
done
exit $status
"""
# Many tasks would take minutes with the real command. This one notes each row that is evaluated.
COUNTING = """
qhsri() {
  case $* in
    *--pending) seq 0 $((SIZE - $(wc -l < rows)));;
    evaluate*) [ -z "$BROKEN" ] && echo "$5" >> rows && [ "$5" != 7 ];;
  esac
}
"""


def rounds(arguments, qhsri, sbatch, **settings):
    page = (ROOT / "docs/studies.md").read_text("utf-8")
    Path("rounds.sh").write_text(re.search(r"```sh\n(#!/bin/sh.*?)```", page, re.DOTALL)[1])
    for name, script in (("sbatch", sbatch), ("qhsri", qhsri)):
        Path(name).write_text(f"#!/bin/sh\n{script}")
        Path(name).chmod(0o755)
    environment = ENVIRONMENT | {"PATH": f"{Path.cwd()}:{os.environ['PATH']}"} | settings
    command = ["sh", "rounds.sh", *arguments.split()]
    return subprocess.run(command, env=environment, timeout=2 * PATIENCE).returncode


@pytest.mark.parametrize(
    ("size", "settings", "status", "rows"),
    [
        (2500, {}, 0, range(1, 2501)),
        (1000, {}, 0, range(1, 1001)),
        (250, {"MAX_ARRAY_SIZE": "101", "ARRAY_SIZE": "100"}, 0, range(1, 251)),
        (1050, {"MAX_ARRAY_SIZE": "101"}, 1, range(1001, 1051)),
        (5, {"MAX_ARRAY_SIZE": "0"}, 1, []),
        (5, {"BROKEN": "yes"}, 1, []),
    ],
)
def test_arrays_are_split_and_a_refusal_stops_the_script(folder, size, settings, status, rows):
    Path("rows").touch()
    sbatch = COUNTING + SBATCH.replace("TASK ||", 'eval "$script" ||')
    arguments = f"{1 + status} {size}"  # a second round would run rows again
    assert rounds(arguments, f'{COUNTING}qhsri "$@"', sbatch, SIZE=str(size), **settings) == status
    assert sorted(map(int, Path("rows").read_text().split())) == list(rows)


@pytest.mark.slow
def test_a_campaign_of_arrays_makes_up_for_a_lost_task(folder):
    shutil.copytree(ROOT / "examples/epidemic", folder, dirs_exist_ok=True)
    qhsri = f'exec "{QHSRI[0]}" -m botorch_qhsri "$@"'
    sbatch = SBATCH.replace("TASK ||", '! mkdir lost 2> /dev/null && sh -c "$script" ||')
    assert rounds("2 3", qhsri, sbatch, ARRAY_SIZE="2") == 0
    rows = Campaign("study.toml").history()
    assert sorted((row["id"], row["status"]) for row in rows) == [(n, "ok") for n in range(1, 7)]
    Path("again.csv").write_text("id\n1\n")
    assert main(["evaluate", "study.toml", "again.csv", "--row", "1"]) == 0  # a requeued task
    assert main(["evaluate", "study.toml", "again.csv", "--row", "5"]) == 2
    assert Campaign("study.toml").history() == rows
