"""What release 8259783 stored goes on. The files here are its own: never write them again."""

import pickle
import shutil
from pathlib import Path

import optuna
import pytest
from optuna.storages.journal import JournalFileBackend, JournalStorage

from botorch_qhsri import Campaign

HERE = Path(__file__).parent


def unpickled(name):
    return pickle.loads((HERE / f"{name}.pickle").read_bytes())


@pytest.mark.slow
def test_a_pickled_optimizer_goes_on():
    opt = pickle.loads(pickle.dumps(unpickled("optimizer")))
    assert opt.best()[0][:, 1].tolist() == [2, 3] and opt.pending_ids == [7, 8]
    assert opt._planner.objectives.keywords["ref_point"].tolist() == [-2, -1]
    X = opt.ask(4)
    assert (X[:, 1] % 1 == 0).all() and (X.sum(1) >= 0.2 - 1e-9).all()
    opt.tell(X, X[:, [0, 1, 0]])
    assert len(opt.X) == 10


@pytest.mark.slow
def test_a_pickled_generator_goes_on():
    generator = unpickled("generator")
    assert generator.best() == [{"x": 0.9357103696092963, "k": 2, "f": -1, "c": 1}]
    generator.ingest([{"x": 0.9457590188831091, "k": 1, "_id": 9, "f": -2, "c": 1}])
    assert generator.best()[0]["f"] == -2
    assert [point["_id"] for point in generator.suggest(2)] == [10, 11]


def test_a_pickled_sampler_reads_the_proposals_in_its_storage(tmp_path):
    storage = JournalStorage(JournalFileBackend(shutil.copy(HERE / "optuna.log", tmp_path)))
    study = optuna.load_study(study_name="s", storage=storage, sampler=unpickled("sampler"))
    assert study.sampler.best(study)[0][0] == {"x": 0.00252703784777, "kind": "b"}
    feed = study.sampler._feed._feed
    assert "kind" not in study.trials[5].params
    assert feed.space.decode([*feed.running().values()]) == [{"x": 0.00628683911308, "kind": 1}]


def test_a_study_file_and_its_journal_go_on(tmp_path):
    for name in ("study.toml", "study.jsonl"):
        shutil.copy(HERE / name, tmp_path)
    campaign = Campaign(tmp_path / "study.toml")
    rows = campaign.history()
    assert [row["titre"] for row in rows] == [0.5, 1, 1.5, None, None, None]
    assert (rows[2]["strain"], rows[2]["inducer"]) == ("007", 2.44988050154)
    assert rows[3]["failure"] == "spilt"
    campaign.tell({"id": 5, "titre": 2})
    assert [(row["id"], row["seed"]) for row in campaign.pending()] == [(6, 1168645247)]
