import copy
import math
import pickle

import numpy as np
import pytest
from gest_api.vocs import VOCS, ContinuousVariable, DiscreteVariable

from botorch_qhsri import Optimizer
from botorch_qhsri.gest import QHSRIGenerator

SQUARE = VOCS(variables={"x": [0, 1], "y": [0, 1]}, objectives={"f": "MINIMIZE"})


def told(points):
    return [point | {"f": (point["x"] - 0.3) ** 2 + (point["y"] - 0.6) ** 2} for point in points]


@pytest.mark.slow
def test_variables_constants_and_constraints():
    vocs = VOCS(
        variables={
            "x": [0, 1],
            "n": ContinuousVariable(domain=[1, 9], dtype=int),
            "size": {8, 1, 64},
            "kind": {"b", "a", "c"},
        },
        constants={"days": 30},
        objectives={"f": "MAXIMIZE"},
        constraints={"f": ["LESS_THAN", 99], "c": ["BOUNDS", 0.2, 0.6], "d": ["GREATER_THAN", 2.5]},
        observables={"note"},
    )
    generator = QHSRIGenerator(vocs, seed=0)
    for _ in range(2):
        points = generator.suggest(30)
        generator.ingest(
            [
                p | {"f": p["x"] - p["n"] / 4 + (p["kind"] == "b"), "c": p["x"], "d": p["n"]}
                for p in points
            ]
        )
    types = {"x": float, "n": int, "size": int, "kind": str, "days": int, "_id": int}
    assert all({key: type(value) for key, value in p.items()} == types for p in points)
    (best,) = generator.best()
    assert (best["n"], best["kind"], best["days"]) == (3, "b", 30)
    assert 0.55 < best["x"] <= 0.6


def test_several_objectives():
    vocs = VOCS(variables=SQUARE.variables, objectives={"a": "MINIMIZE", "b": "MAXIMIZE"})
    generator = QHSRIGenerator(vocs, seed=0, batch_size=20)
    for _ in range(2):
        points = generator.suggest()
        generator.ingest([p | {"a": p["x"] + p["y"], "b": p["x"] - p["y"]} for p in points])
    assert len(points) == 20
    assert np.median([p["y"] for p in points]) < 0.02
    assert np.ptp([p["x"] for p in generator.best()]) > 0.7


def test_ids_failures_and_outside_data(fits):
    generator = QHSRIGenerator(SQUARE, seed=0, num_initial=3)
    points = generator.suggest(7)
    a, b, c, d, e, f, g = ([p["x"], p["y"]] for p in points)
    generator.ingest(
        [
            {"_id": np.int64(points[0]["_id"]), "x": np.float32(0.25), "y": 0.5, "f": 1},
            {"x": b[0], "y": b[1], "f": 2.0},  # its id was lost on the way
            {"x": 1.5, "y": 0.0, "f": 3.0, "_id": math.nan, "_status": "done"},
            points[2] | {"f": math.nan},
            points[3] | {"f": None},
            points[4] | {"xopt_error": True},
            points[5] | {"f": 4.0, "_id": float(points[5]["_id"])},
            points[5] | {"f": 5.0},
        ]
    )
    assert len({p["_id"] for p in points + generator.suggest(2)}) == 9
    (state,) = fits
    assert a != [0.25, 0.5]
    assert state.X.tolist() == [[0.25, 0.5], b, [1.5, 0.0], f, f]
    assert state.Y[:, 0].tolist() == [1, 2, 3, 4, 5]
    assert state.failed.tolist() == [c, d, e]
    assert state.pending.tolist() == [g]


@pytest.mark.parametrize(
    ("row", "text"),
    [
        ({"x": 0.5, "y": 0.5, "f": 1.0, "_id": 99}, "Row 1 has _id=99"),
        ({"x": 0.5, "f": 1.0}, "Row 1, parameter 'y'"),
        ({"x": 0.5, "y": 0.5}, "Row 1 has no 'f'"),
        ({"x": 0.5, "y": 0.5, "f": "low"}, "Row 1: 'f' must be a number"),
    ],
)
def test_a_bad_row_stores_nothing(row, text):
    generator = QHSRIGenerator(SQUARE, seed=0)
    with pytest.raises(ValueError, match=text):
        generator.ingest([*told(generator.suggest(1)), row])
    with pytest.raises(ValueError, match="No evaluation"):
        generator.best()


@pytest.mark.slow
def test_results_that_come_one_by_one_share_refits(fits):
    generator = QHSRIGenerator(SQUARE, seed=0)
    generator.ingest(told(generator.suggest(20)))
    running = generator.suggest(100)
    for _ in range(30):
        generator.ingest(told([running.pop(0)]))
        running += generator.suggest(1)
    assert [len(state.X) for state in fits] == [20, 45]


def test_a_finite_space_gives_the_exact_number_or_refuses():
    vocs = VOCS(variables={"x": {1, 2, 3}, "y": {"a", None}}, objectives={"f": "MINIMIZE"})
    generator = QHSRIGenerator(vocs, seed=0)
    points = generator.suggest(2)
    with pytest.raises(ValueError, match=r"num_points=5.* only 4"):
        generator.suggest(5)
    points += generator.suggest(3) + generator.suggest(0) + generator.suggest()
    assert len(points) == len({(p["x"], p["y"]) for p in points}) == 6


def test_noisy_points_repeat_with_ids_of_their_own():
    points = QHSRIGenerator(SQUARE, noisy=True, seed=0).suggest(10)
    expected = Optimizer([[0.0, 0.0], [1.0, 1.0]], noisy=True, seed=0).ask(10)
    assert [[p["x"], p["y"]] for p in points] == expected.tolist()
    assert len({p["x"] for p in points}) < len({p["_id"] for p in points}) == 10


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))])
def test_a_copy_goes_on_by_itself(clone):
    generator = QHSRIGenerator(SQUARE, seed=0)
    first = generator.suggest(4)
    generator.ingest(told(first[:2]))
    other = clone(generator)
    assert other.suggest(3) == generator.suggest(3)
    other.ingest([first[3] | {"f": -1.0}])
    assert other.best()[0]["f"] == -1 < generator.best()[0]["f"]


@pytest.mark.parametrize(
    ("fields", "text"),
    [
        ({"objectives": {}}, "no objective"),
        ({"objectives": {"f": "EXPLORE"}}, "'f' is ExploreObjective"),
        ({"variables": {"t": "CONTEXTUAL"}}, "'t': ContextualVariable"),
        ({"variables": {"t": [0, math.inf]}}, "'t': high must be a finite"),
        ({"variables": {"t": {(1, 2), (3, 4)}}}, "'t': a choice is text"),
        ({"variables": {"t": DiscreteVariable(values={0.1}, dtype="float32")}}, "'t': dtype"),
        ({"variables": {"t": ContinuousVariable(domain=[0, 1], dtype=(float, (3,)))}}, "'t' must"),
        ({"variables": {"_id": [0, 1]}}, "'_id' is taken"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(fields, text):
    vocs = VOCS(**{"variables": {"x": [0, 1]}, "objectives": {"f": "MINIMIZE"}} | fields)
    with pytest.raises(ValueError, match=text):
        QHSRIGenerator(vocs)


@pytest.mark.parametrize(
    ("rule", "met"),
    [(["LESS_THAN", 5], -math.inf), (["GREATER_THAN", 5], math.inf), (["BOUNDS", 0, 5], None)],
)
def test_an_infinity_that_meets_its_constraint_is_a_result(rule, met):
    vocs = VOCS(variables={"x": [0, 1]}, objectives={"f": "MINIMIZE"}, constraints={"c": rule})
    generator = QHSRIGenerator(vocs, seed=0)
    rows = [{"x": i / 4, "f": i, "c": c} for i, c in enumerate([math.inf, -math.inf, 5.0])]
    generator.ingest(rows)
    assert generator.best() == [row for row in rows if row["c"] == (met or 5)]


def test_a_generator_that_was_only_copied_names_libensembles_settings():
    generator = QHSRIGenerator(SQUARE, seed=0)
    copy.deepcopy(generator).ingest([{"x": 0.5, "y": 0.5, "f": 1.0}])
    with pytest.raises(ValueError, match="gen_on_manager=True, final_gen_send=True"):
        generator.best()
