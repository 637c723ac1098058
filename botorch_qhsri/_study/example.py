"""The study that `qhsri init` writes."""

EXAMPLE = """\
# A study. Results are stored beside it, in a journal of the same name that ends in .jsonl.
#
#   qhsri ask study.toml --q 96 --csv plate.csv      # a sheet to fill in
#   qhsri tell study.toml plate.csv
#   qhsri run study.toml --budget 2000 --workers 8   # or run the command below
#   qhsri show study.toml --report report.html

# Settings go here, above the first [table].
noisy = true  # whether two runs with the same values can differ
seed = 1

# The command prints its result as a JSON object: {"error": 0.3, "cost": 71}
# command = ["./sim", "{rate}", "{agents}", "{temperature}", "{policy}", "--seed", "{seed}"]
# timeout = "30m"
# workdir = "runs"  # each run then has a folder, runs/ID

# A column of the results whose groups differ by an offset:
# block = "plate"

# To choose among the rows of a sheet, and nothing else:
# pool = "candidates.csv"

# Ranges may be widened, and choices added, at any time.
[parameters]
rate = { low = 1e-5, high = 1e-1, log = true }
agents = { low = 10, high = 500, type = "int" }
temperature = { low = 20, high = 40, step = 0.5 }
policy = { choices = ["none", "masks", "closure"] }
# size = { choices = ["small", "medium", "large"], ordered = true }

[constants]
# days = 30

# With several objectives, each may name its worst value of interest:
# error = { direction = "minimize", reference = 1.0 }
[objectives]
error = "minimize"
# pH = { target = 7.4 }

[constraints]
cost = { max = 100 }  # a limit on another outcome
# room = "agents + 5 * temperature <= 600"  # any arithmetic of parameters
"""
