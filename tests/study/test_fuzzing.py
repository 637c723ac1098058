import json
import random
import subprocess
import sys

import pytest

from tests.study.dialects import FORMATS, MARKS, Dialect, check_one_slip, random_results, told
from tests.study.helpers import ENVIRONMENT, PATIENCE


@pytest.mark.slow
@pytest.mark.parametrize("marks", MARKS, ids=repr)
@pytest.mark.parametrize("format", FORMATS)
def test_after_one_slip_each_other_value_is_exact_or_the_sheet_is_refused(format, marks):
    dialect, rng = Dialect(format, *marks), random.Random(repr((format, marks)))
    taken = [check_one_slip(rng, dialect) for _ in range(8 if format == "xlsx" else 40)]
    assert any(taken) or format == "xlsx"


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("format", FORMATS)
def test_without_a_slip_every_dialect_is_read(format, decimal):
    dialect, rng = Dialect(format, decimal, ""), random.Random(0)
    for _ in range(5):
        rows, table = random_results(rng, dialect)
        stored = told(dialect.saved(table, rng), rows)
        assert [{key: stored[row["id"]][key] for key in row} for row in rows] == rows


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the caps need POSIX")
def test_a_short_run_of_each_fuzzer():
    readers = ["sheets", "studies", "constraints", "outputs"]
    command = [sys.executable, "-m", "tests.study.fuzzing", *readers, "--cases", "300"]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stdout + done.stderr
    for name, line in zip(readers, done.stdout.splitlines(), strict=True):
        counts = json.loads(line)[name]
        assert counts["read"] > 20 and counts["refused"] > 20
