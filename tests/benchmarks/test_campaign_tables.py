import pytest

from benchmarks.experiments import journal, workers
from benchmarks.harness import results
from benchmarks.report import campaign_tables


@pytest.mark.slow
def test_the_tables_show_what_the_scripts_stored(tmp_path):
    for script in (journal, workers):
        script.main(["--small", "--results", str(tmp_path)])
    tables = campaign_tables.make_tables(tmp_path)
    few, many, *_ = results.read(tmp_path / "campaign/journal.json")["sheets"]
    assert f"| {many['cpu'] / few['cpu']:.1f} |" in tables["telling"]
    runs = results.read(tmp_path / "campaign/workers.json")["runs"]
    assert [run["evaluations"] for run in runs[::2]] == [24, 24]
    assert tables["workers"].count("synchronous |") == 4 and "| 200 | 1,000 |" in tables["journal"]
