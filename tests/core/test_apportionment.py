import torch
from hypothesis import given
from hypothesis import strategies as st

from botorch_qhsri._core.apportionment import UNCAPPED, Apportionment

assets = st.tuples(
    st.sampled_from([0.1, 0.3, 0.5]) | st.floats(1e-9, 1),
    st.integers(0, 4),
    st.sampled_from([3, 7, UNCAPPED]),
)


def seat_by_seat(weights, taken, caps, minimum, q):
    runs, order = list(taken), []
    for _ in range(q):
        due = [
            ((minimum / 2 if k < minimum else k + 0.5) / w, i)
            for i, (w, k, cap) in enumerate(zip(weights, runs, caps, strict=True))
            if k < cap
        ]
        order.append(min(due)[1])
        runs[order[-1]] += 1
    return order


@given(
    rows=st.lists(assets, min_size=1, max_size=8), minimum=st.integers(1, 3), q=st.integers(1, 80)
)
def test_equals_handing_out_one_run_at_a_time(rows, minimum, q):
    weights, taken, caps = zip(*rows, (0.2, 0, UNCAPPED), strict=True)
    shares = Apportionment(
        torch.tensor(weights, dtype=torch.float64), torch.tensor(taken), torch.tensor(caps), minimum
    )
    expected = seat_by_seat(weights, taken, caps, minimum, q)
    assert shares.order(q).tolist() == expected
    assert shares.counts(q).tolist() == [expected.count(i) for i in range(len(weights))]


def test_counts_for_a_billion_runs(device):
    weights = torch.tensor([0.5, 0.3, 0.2], dtype=torch.float64, device=device)
    none = torch.zeros(3, dtype=torch.long, device=device)
    counts = Apportionment(weights, none, none + UNCAPPED).counts(10**9)
    assert counts.tolist() == [5 * 10**8, 3 * 10**8, 2 * 10**8]


def test_the_lead_comes_first_whatever_its_weight():
    weights, none = (
        torch.tensor([0.99, 0.01], dtype=torch.float64),
        torch.zeros(2, dtype=torch.long),
    )
    shares = Apportionment(weights, none, none + UNCAPPED, lead=torch.tensor([False, True]))
    assert shares.order(1).tolist() == [1]
    assert shares.order(4).tolist() == [1, 0, 0, 0]
