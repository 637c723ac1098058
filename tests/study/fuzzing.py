"""Fuzzers for what users hand us: `python -m tests.study.fuzzing sheets --seconds 600`.

A reader may refuse a case in one line. It may not crash, take more CPU time or memory than the
caps, or give another value than the one written. `--first N --cases 1` repeats case N.
"""

import argparse
import ast
import io
import itertools
import json
import math
import operator
import os
import random
import re
import resource
import signal
import sys
import tempfile
import time
import tomllib
import traceback
import warnings
import zipfile
from collections import Counter
from pathlib import Path

from botorch_qhsri._problem.arithmetic import ArithmeticConstraint
from botorch_qhsri._problem.named import Range
from botorch_qhsri._problem.stated.expressions import read_constraint
from botorch_qhsri._problem.stated.problem import read_problem, stored_problem
from botorch_qhsri._study.example import EXAMPLE
from botorch_qhsri._study.file import read_study
from botorch_qhsri._study.output import printed_result
from botorch_qhsri._study.report.failures import grouped
from botorch_qhsri._study.sheets.cells import as_text
from tests.study.dialects import FORMATS, MARKS, Dialect, check_one_slip, random_results, told

CPU_SECONDS, MEMORY_BYTES = 10, 2 * 2**30  # for one case, and for the process
JUNK = [*"\"',;|\t\n\r\0 .=#[]{}<>&\\/*+-_e019", "\u202e", "\ufeff", "\u0663", "\u00b2", "é"]
JUNK += [
    "nan",
    "inf",
    "1e308",
    "1e-320",
    "1e999",
    "9" * 400,
    "jan",
    "a.",
    "{a=",
    '{"',
    "sep=",
    "~x",
]
VALUES = ["0", "-1", "1e308", "-1e308", "1e-320", "5e-324", "1e-30", "nan", "inf", "true", '""']
VALUES += ["9" * 400, "2" * 19, "[]", "{}", "[[1]]", "[1, 1.0]", '["", " "]', "1979-05-27", '"\\n"']
VALUES += ['"~no one"', '"pool.csv"', '"\\u0000"', "{ file = 1 }", "07:32:00", "0.1", "1e300"]


class Hang(BaseException):
    """Not an Exception, which a reader might take for a damaged file."""


def mutated(rng, text, times=3):
    """`text` with stretches replaced, repeated or cut, some of them thousands of times."""
    for _ in range(rng.randint(1, times)):
        start = rng.randint(0, len(text))
        end = start + rng.choice([0, 0, 1, 1, rng.randint(0, 30)])
        piece = rng.choice([rng.choice(JUNK), rng.choice(JUNK), "", text[start:end] * 2])
        repeats = rng.choice([3000, 100_000 // (len(piece) + 1)]) if rng.random() < 0.02 else 1
        text = text[:start] + piece * repeats + text[end:]
    return text


def refusing(read, *arguments):
    """What `read` gives, or None if it refuses in one line."""
    try:
        return read(*arguments)
    except (ValueError, OSError) as error:
        assert len(str(error).splitlines()) == 1, error
        origin = traceback.extract_tb(error.__traceback__)[-1]
        assert isinstance(error, OSError) or origin.line.startswith("raise"), error
        assert isinstance(error, OSError) or "botorch_qhsri" in origin.filename, error
        return None


def sheets(rng):
    dialect = Dialect(rng.choice(FORMATS), *rng.choice(MARKS))
    kind = rng.choice(["slip", "local", "anywhere"])
    if kind == "slip":
        return check_one_slip(rng, dialect)
    rows, table = random_results(rng, dialect)
    data, intact = dialect.saved(table, rng), []
    if dialect.format == "xlsx" and kind == "local":  # as a bad disk or transfer leaves it
        at, intact = rng.randrange(len(data)), rows
        data = data[:at] + rng.choice([b"", rng.randbytes(1) + data[at + 1 :], data[at + 1 :]])
    elif dialect.format == "xlsx":
        with (
            zipfile.ZipFile(io.BytesIO(data)) as old,
            zipfile.ZipFile(new := io.BytesIO(), "w") as z,
        ):
            victim = rng.choice([*old.namelist(), *["xl/worksheets/sheet1.xml"] * 9])
            for name in old.namelist():
                text = old.read(name).decode()
                if name == victim and rng.random() < 0.5:  # well-formed, but absurd
                    parts = re.split(r'((?<=")\w+(?=")|(?<=>)[^<]+)', text)
                    at = rng.randrange(len(parts)) | 1
                    parts[at : at + 1] = [rng.choice([*JUNK, "XFD1048576", "n", "d", "s", "b"])]
                    text = "".join(parts)
                elif name == victim:
                    text = mutated(rng, text)
                z.writestr(name, text)
        data = new.getvalue()
    elif kind == "local":  # in a text editor: the notes of two rows, or one cell
        dialect = Dialect(dialect.format, "." if dialect.format == "," else dialect.decimal, "")
        rows, table = random_results(rng, dialect)
        notes, label = table[0].index("notes"), table[0].index("kind")
        for row in table[1:]:
            row[notes], row[label] = "", f'"{row[label]}"' if ";" in row[label] else row[label]
        spoilt = rng.sample(range(len(rows)), 2)
        if rng.random() < 0.5:
            for i in spoilt:
                table[i + 1][notes] = rng.choice(['"', '"', '"as above', 'as above"', '5"', '""'])
        else:
            j = rng.randrange(len(table[0]))
            table[spoilt[0] + 1][j] = mutated(rng, table[spoilt[0] + 1][j], times=1)
        data = "".join(dialect.format.join(row) + "\n" for row in table).encode()
        intact = [row for i, row in enumerate(rows) if i not in spoilt]
    else:
        data = mutated(rng, data.decode("latin-1"), 6).encode("latin-1", errors="replace")
    stored = refusing(told, data, rows)
    for row in intact if stored else ():
        assert {key: stored[row["id"]][key] for key in row} == row, data[:1000]
    return stored is not None


def studies(rng):
    text = re.sub(r"# (?=(command|timeout|workdir|size|days|room) =)", "", EXAMPLE)
    if rng.random() < 0.3:
        text = 'pool = "pool.csv"\n[parameters]\nn = {}\nkind = {}\nt = { log = true }\n'
        text += '[objectives]\ny = "min"\n'
        pool = "n,kind,t\n6,water,0.7\n8,,1.05\n12,007,1.4\n9,water,2\n"
        Path("pool.csv").write_text(mutated(rng, pool), "utf-8")
    text = re.sub(r" *#.*", "", text)
    for _ in range(rng.randrange(3)):
        value = rng.choice(list(re.finditer(r'(?<== )("[^"]*"|[\w.-]+|\[.*?\]|\{.*?\})', text)))
        text = text[: value.start()] + rng.choice(VALUES) + text[value.end() :]
    text = mutated(rng, text, 2) if rng.random() < 0.5 else text
    Path("study.toml").write_bytes(text.encode())
    if (study := refusing(read_study, "study.toml")) is None:
        return False
    problem, space = study.problem, study.problem.space
    stated = tomllib.loads(text.lstrip("\ufeff").replace("\r", "\n"))
    assert list(stated["parameters"]) == space.names
    assert stated.get("constants", {}) == space.constants
    for given, own in zip(stated["parameters"].values(), space.parameters.values(), strict=True):
        for key in given.keys() & {"low", "high", "step"}:
            assert float(getattr(own, key)) == float(given[key])
        assert isinstance(own, Range) or list(own.values) == given.get("choices", list(own.values))
    stored = json.loads(json.dumps(problem.describe(), allow_nan=False))
    assert stored_problem(stored).describe() == problem.describe()
    for corner in space.decode(problem.keywords()["bounds"]):
        assert all(p.refusal(corner[name]) is None for name, p in space.parameters.items())
        space.admits(corner)
    return True


def arithmetic(node, values):
    """The value of a tree from Python's own parser. Anything but arithmetic is a KeyError."""
    if isinstance(node, ast.Name | ast.Constant):
        return values[node.id] if isinstance(node, ast.Name) else float(node.value)
    if isinstance(node, ast.UnaryOp):
        return {ast.USub: -1, ast.UAdd: 1}[type(node.op)] * arithmetic(node.operand, values)
    kinds = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv"}
    apply = getattr(operator, kinds[type(getattr(node, "op", None))])
    return apply(arithmetic(node.left, values), arithmetic(node.right, values))


def constraints(rng):
    values = {name: rng.uniform(1, 2) for name in ("a", "b", "ab", "e", "e1")}

    def side():
        forms = ["{x}", "{n}", "{n} * {x}", "{x}*{n}", "{x} / {n}", "{n}*{x}/{n}"]
        numbers = ["2", "0.5", ".25", "3.", "1e1", "2E-2"]
        return "".join(
            rng.choice(["", "-"] if k == 0 else [" + ", "-", " - "])
            + rng.choice(forms).format(x=rng.choice(list(values)), n=rng.choice(numbers))
            for k in range(rng.randint(1, 3))
        )

    text = side() + rng.choice([" <= ", ">=", " == "]) + side()
    if rng.random() < 0.2:
        rule = read_constraint(text, values)
    elif (rule := refusing(read_constraint, text := mutated(rng, text, 2), values)) is None:
        return False
    try:
        tree = ast.parse(text.strip(), mode="eval").body
        sides = [arithmetic(part, values) for part in (tree.left, *tree.comparators)]
    except (SyntaxError, ValueError, KeyError, RecursionError, MemoryError, ArithmeticError):
        return True  # such as "2 a = 1", which only we read
    if isinstance(rule, ArithmeticConstraint):
        slack = (sides[1] - sides[0]) * {ast.LtE: 1, ast.GtE: -1}[type(tree.ops[0])]
        is_clear = math.isfinite(slack) and abs(slack) > 1e-9 * sum(map(abs, sides))
        assert not is_clear or rule.holds(values) == (slack > 0), text
        return True
    assert rule.relation == {ast.LtE: "<=", ast.GtE: ">=", ast.Eq: "=="}[type(tree.ops[0])], text
    terms = [*(weight * values[name] for name, weight in rule.weights.items()), -rule.bound]
    size = sum(map(abs, [*terms, *sides, 1]))
    assert not math.isfinite(size) or abs(sum(terms) - sides[0] + sides[1]) <= 1e-9 * size, text
    return True


PROBLEM = read_problem(
    {"parameters": {"a": {"low": 0, "high": 1}}, "objectives": {"y": "min", "cost": "min"}}
)
CHATTER = ["step 3 of 9", "warning: {x} is unset", '{"level": "info"}', "{'lr': 0.1}", "", "} done"]
CHATTER += ['\x1b[0m"', "[3/9]\r[4/9]", "{", "saved to C:\\runs\\", '{"log": {"y": 7, "cost": 7}}']


def outputs(rng):
    result = {"y": rng.uniform(-1, 1) * 10 ** rng.randint(-300, 300), "cost": rng.randint(10, 99)}
    extras = {"parts": {"y": 7, "cost": 7}, "note": 'a "}" {', "runs": [{"y": 7, "cost": 7}] * 2}
    entries = [*result.items(), *rng.sample([*extras.items(), ("failure", "none")], 2)]
    rng.shuffle(entries)
    printed = json.dumps(dict(entries), indent=rng.choice([None, None, 0, 2]))
    before = "\n".join(rng.choices([*CHATTER, '{"y": 7, "cost": 7}'], k=rng.randrange(4)))
    after = "\n".join(rng.choices(CHATTER, k=rng.randrange(3)))
    kind = rng.choice(["whole", "broken", "anything"])
    if kind == "broken":  # cut short, or with a value that is no JSON: never an earlier result
        end = rng.randint(
            max(printed.rindex('"y"'), printed.rindex('"cost"')) + 6, len(printed) + 9
        )
        printed = printed[:end] if end < len(printed) else printed.replace(": ", ": nan", 1)
        after = ""
    text = f"{before}\n{printed}\n{after}"
    outcome = printed_result(mutated(rng, text, 6) if kind == "anything" else text, PROBLEM).outcome
    if kind == "anything":
        assert isinstance(outcome, str) or (len(outcome) == 2 and all(map(math.isfinite, outcome)))
        grouped([message := mutated(rng, str(outcome))], ["y"]), as_text(message)
    else:
        assert outcome == [*result.values()] if kind == "whole" else isinstance(outcome, str), text
    return not isinstance(outcome, str)


FUZZERS = {fuzzer.__name__: fuzzer for fuzzer in (sheets, studies, constraints, outputs)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readers", nargs="+", choices=FUZZERS)
    parser.add_argument("--seconds", type=float, default=math.inf, help="for each reader")
    parser.add_argument("--cases", type=int, help="for each reader")
    parser.add_argument("--first", type=int, default=0, help="the seed of the first case")
    arguments = parser.parse_args()

    def stop(*_):
        raise Hang

    signal.signal(signal.SIGPROF, stop)
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))
    warnings.simplefilter("ignore")
    faults = Counter()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in arguments.readers:
            counts, start, cpu = Counter(), time.monotonic(), time.process_time()
            for seed in itertools.islice(itertools.count(arguments.first), arguments.cases):
                if time.monotonic() - start > arguments.seconds:
                    break
                signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
                try:
                    counts["read" if FUZZERS[name](random.Random(seed)) else "refused"] += 1
                except (Exception, Hang) as error:
                    counts["faults"] += 1
                    frame = traceback.extract_tb(error.__traceback__)[-1]
                    faults[place := f"{frame.filename}:{frame.lineno}"] += 1
                    if faults[place] <= 3:
                        print(f"{name}, case {seed}, {place}: {error!r:.700}", flush=True)
            signal.setitimer(signal.ITIMER_PROF, 0)
            print(json.dumps({name: counts, "cpu": round(time.process_time() - cpu)}), flush=True)
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())
