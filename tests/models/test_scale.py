from benchmarks import scale


def test_the_scale_benchmark_has_the_stated_size_and_learns_its_objectives():
    X, Y = scale.make_runs(8000, 300)
    assert (X.shape, Y.shape, len(X.unique(dim=0))) == ((8000, 9), (8000, 2), 300)
    row = scale.measure(8000, 300, threads=1, clock="cpu")
    assert row.model == "ReplicatedGP"
    assert row.error < 0.5
    assert 1 < row.distinct < scale.BATCH
