"""Thousands of unobserved outcomes."""

from models import car_rental

from .measure import Figure, Figures, timed_solve


def endless_car_rental() -> Figures:
    seconds, solution = timed_solve(car_rental.build(), workers=1)
    yield f"441 states, 14,641 outcomes: {solution._solved.tally.counts['sweeps']} sweeps"
    yield Figure("seconds", seconds, at_most=60)


BENCHMARKS = (endless_car_rental,)
