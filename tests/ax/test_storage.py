"""Snapshots, clones and imports."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from ax.api.client import Client
from ax.api.configs import StorageConfig
from ax.core.trial_status import TrialStatus
from ax.exceptions.storage import JSONDecodeError
from ax.generation_strategy.generation_node_input_constructors import (
    InputConstructorPurpose,
    NodeInputConstructors,
)
from ax.generation_strategy.transition_criterion import MaxGenerationParallelism, MinTrials
from ax.storage.json_store.decoder import object_from_json
from ax.storage.json_store.encoder import object_to_json
from ax.storage.sqa_store import db

from botorch_qhsri._options import QHSRIOptions
from botorch_qhsri.ax import QHSRINode
from tests.ax.helpers import complete, keys, node_names, started

ROOT = Path(__file__).parents[2]
VERSION_1 = Path(__file__).with_name("snapshot_v1.json")

RESUME = """
import json, sys
from ax.api.client import Client
from ax.api.configs import StorageConfig
from botorch_qhsri.ax import _queue
from tests.ax.helpers import loss

built, build = [], _queue.Proposal
_queue.Proposal = lambda *given: built.append(len(given[1].X_pending)) or build(*given)
report = []
for client in (
    Client.load_from_json_file(sys.argv[1]),
    Client.load_from_database("test", StorageConfig(url=sys.argv[2])),
):
    built.clear()
    trials = client.get_next_trials(20) | client.get_next_trials(1)
    client.complete_trial(20, loss(client._experiment.trials[20].arm.parameters))
    client.get_next_trials(2)
    report.append({"built": list(built), "points": list(trials.values())})
print(json.dumps(report))
"""


def python(*arguments):
    result = subprocess.run(
        [sys.executable, "-c", *arguments], cwd=ROOT, capture_output=True, text=True, timeout=600
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
def test_json_and_sqlite_resume_mid_batch_in_a_new_process(tmp_path, monkeypatch):
    url, path = f"sqlite:///{tmp_path / 'ax.db'}", str(tmp_path / "ax.json")
    monkeypatch.setattr(db, "SESSION_FACTORY", None)
    db.init_engine_and_session_factory(url=url)
    db.create_all_tables(db.get_engine())
    client = started(client=Client(StorageConfig(url=url), random_seed=0))
    batch = client.get_next_trials(10)
    complete(client, dict(list(batch.items())[:4]))
    client.save_to_json_file(path)

    for resumed in json.loads(python(RESUME, path, url)):
        assert resumed["built"] == [6, 26]  # the running trials that each portfolio allowed for
        assert len(set(keys(resumed["points"]) + keys(batch))) == 31


@pytest.mark.slow
def test_replicates_are_stored_in_sqlite(tmp_path, monkeypatch):
    config = StorageConfig(url=f"sqlite:///{tmp_path / 'ax.db'}")
    monkeypatch.setattr(db, "SESSION_FACTORY", None)
    db.init_engine_and_session_factory(url=config.url)
    db.create_all_tables(db.get_engine())
    client = started(client=Client(config), replicate=True, initialization_budget=4)
    batch = client.get_next_trials(6, fixed_parameters={"x": 1.0, "y": 150.0})
    loaded = Client.load_from_database("test", config)
    assert {loaded._experiment.trials[index].arm.name for index in batch} == {"4_0"}
    assert loaded._generation_strategy.current_node.replicate


@pytest.mark.slow
def test_saved_or_cloned_right_after_sobol_the_first_request_is_whole(tmp_path, calls):
    client = started()
    client.save_to_json_file(path := str(tmp_path / "ax.json"))
    assert not calls.fits
    assert len(Client.load_from_json_file(path).get_next_trials(30)) == 30
    client.get_next_trials(3)
    client.set_generation_strategy(client._generation_strategy.clone_reset())
    assert len(client.get_next_trials(30)) == 30
    assert len(calls.portfolios) == 3


def test_every_setting_survives():
    node = QHSRINode(
        "mine",
        replicate=True,
        max_replicates=7,
        options=QHSRIOptions.paper(),
        torch_device="cpu",
        seed=0,
        transition_criteria=[MinTrials(9, "next")],
        pausing_criteria=[MaxGenerationParallelism(5, only_in_statuses=[TrialStatus.RUNNING])],
        input_constructors={InputConstructorPurpose.N: NodeInputConstructors.ALL_N},
    )
    loaded = object_from_json(json.loads(json.dumps(object_to_json(node))))
    assert loaded == node != QHSRINode("mine")


def test_version_1_opens_and_goes_on():
    client = Client.load_from_json_file(str(VERSION_1))
    sobol, node = client._generation_strategy._nodes
    assert (sobol.budget, sobol.min_observed, sobol.seed) == (4, 3, 1)
    assert (node.replicate, node.max_replicates, node.seed) == (True, 5, 1)
    assert node.options == QHSRIOptions(
        search="auto",
        solver="auto",
        returns="front",
        conditioning=False,
        min_probability=0.25,
        raw_samples=256,
        population=16,
        generations=8,
        min_distance=0.001,
    )
    trials = client.get_next_trials(20)
    assert list(trials) == list(range(7, 27)) and node_names(client, trials) == {"qHSRI"}


def test_version_2_opens_and_goes_on():
    client = Client.load_from_json_file(str(VERSION_1.with_name("snapshot_v2.json")))
    node = client._generation_strategy._nodes[1]
    assert (node.warp, node.replicate, node.max_replicates) == (False, True, 5)
    trials = client.get_next_trials(3)
    assert list(trials) == [6, 7, 8] and node_names(client, trials) == {"qHSRI"}


@pytest.mark.parametrize("position", [0, 1])
def test_newer_version_is_refused(position):
    snapshot = json.loads(VERSION_1.read_text())
    snapshot["generation_strategy"]["nodes"][position].update(format_version=3, novelty=1)
    with pytest.raises(JSONDecodeError, match=r"format_version=3.*Upgrade botorch_qhsri"):
        Client._from_json_snapshot(snapshot)


def test_ax_is_imported_only_on_request_and_its_absence_names_the_extra():
    script = """
import sys, botorch_qhsri
assert "ax" not in sys.modules
sys.modules["ax"] = None
try:
    import botorch_qhsri.ax
except ImportError as error:
    print(error)
"""
    assert "botorch_qhsri[ax]" in python(script)


@pytest.mark.slow
def test_the_warp_setting_is_stored_and_version_1_gets_the_default():
    snapshot = json.loads(json.dumps(started(warp=False)._to_json_snapshot()))
    clients = map(Client._from_json_snapshot, (snapshot, json.loads(VERSION_1.read_text())))
    assert [client._generation_strategy._nodes[1].warp for client in clients] == [False, "auto"]
