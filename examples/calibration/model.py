"""A made-up epidemic in a town of 100,000, a day at a time."""

PEOPLE, DAYS = 100_000, 60


def simulate(contact, recovery, admitted):
    """The occupied beds on each day, and the share of the town that has been ill by the end."""
    susceptible, ill, occupied, beds = PEOPLE - 20.0, 20.0, 0.0, []
    for _ in range(DAYS):
        infected = contact * ill * susceptible / PEOPLE
        susceptible, ill = susceptible - infected, ill + infected - recovery * ill
        occupied += admitted * infected - occupied / 8
        beds.append(occupied)
    return {"beds": beds, "attack_rate": 1 - susceptible / PEOPLE}
