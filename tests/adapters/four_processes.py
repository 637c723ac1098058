"""Four processes run waves of 10 trials on the Optuna journal that the argument names."""

import multiprocessing
import sys

import optuna
from optuna.distributions import FloatDistribution
from optuna.storages.journal import JournalFileBackend, JournalStorage

from botorch_qhsri.optuna import QHSRISampler

STEPS = {name: FloatDistribution(0, 1, step=0.05) for name in "xy"}


def work(path, barrier):
    storage = JournalStorage(JournalFileBackend(path))
    study = optuna.load_study(study_name="s", storage=storage, sampler=QHSRISampler(STEPS, seed=0))
    for _ in range(4):
        barrier.wait(300)
        for trial in [study.ask(STEPS) for _ in range(10)]:
            study.tell(trial, (trial.params["x"] - 0.3) ** 2 + (trial.params["y"] - 0.6) ** 2)


if __name__ == "__main__":
    path = sys.argv[1]
    optuna.create_study(study_name="s", storage=JournalStorage(JournalFileBackend(path)))
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    barrier = context.Barrier(4)
    workers = [context.Process(target=work, args=(path, barrier)) for _ in range(4)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    sys.exit(any(worker.exitcode for worker in workers))
