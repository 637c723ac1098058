"""A toy outbreak, as a program that knows nothing of the optimiser. It needs only Python.

It prints the share of people who fell ill and what the response cost, as one line of JSON.
"""

import argparse
import json
import random

PEOPLE, DAYS = 400, 120
POLICIES = {
    "none": (1.0, 0.0),
    "masks": (0.7, 0.25),
    "closure": (0.35, 1.5),
}  # contacts, daily cost


def outbreak(testing, trigger, policy, seed):
    """`testing` is the share tested each day, and the policy holds while `trigger` are ill."""
    rng = random.Random(seed)
    healthy, ill, cost = PEOPLE - 8, 8, 0.0
    for _ in range(DAYS):
        contacts, price = POLICIES[policy if ill >= trigger else "none"]
        risk = 0.32 * contacts * ill / PEOPLE
        caught = sum(rng.random() < risk for _ in range(healthy))
        removed = sum(rng.random() < 0.1 + testing for _ in range(ill))
        healthy, ill = healthy - caught, ill + caught - removed
        cost += price + 5 * testing
    return {"infected": 1 - healthy / PEOPLE, "cost": cost}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--testing", type=float, required=True)
    parser.add_argument("--trigger", type=int, required=True)
    parser.add_argument("--policy", choices=POLICIES, required=True)
    parser.add_argument("--seed", type=int, required=True)
    print(json.dumps(outbreak(**vars(parser.parse_args()))))
