"""Tuning an optimizer's rate, and finding how many steps it needs to reach a loss."""

import math

RATE_FACTOR = 2
LENGTH_FACTOR = 1.25
_CLOSE = 0.01  # One seed cannot rank losses that are closer than this share.
_MOST_LENGTHS = 6  # Beyond this, a loss counts as out of reach.


def best_rate(loss_at, rate, seeds):
    """A rate that beats both of its neighbours on a geometric grid, starting from a guess.

    ``loss_at(rate, seed)`` is a run's final loss. The first seed finds the best rate, and the mean
    over all seeds decides between it and a neighbour that comes close.
    """
    while True:
        rates = (rate, rate / RATE_FACTOR, rate * RATE_FACTOR)
        if (best := min(rates, key=lambda x: loss_at(x, 0))) == rate:
            break
        rate = best
    close = [x for x in rates if loss_at(x, 0) <= (1 + _CLOSE) * loss_at(best, 0)]
    if len(close) == 1:
        return best
    return min(close, key=lambda x: sum(loss_at(x, seed) for seed in range(seeds)))


def steps_to(loss_after, goals, steps):
    """For each seed, the length of the whole run that ends at that seed's goal.

    ``loss_after(steps, seed)`` is a run's final loss. The first seed runs at two lengths that
    enclose its goal, between which the loss is taken to be linear in the logarithm of the length.
    Each other seed runs at the nearer of the two, and is moved along the same slope.
    """
    gap = loss_after(steps, 0) - goals[0]
    for _ in range(_MOST_LENGTHS):
        other = round(steps * LENGTH_FACTOR ** (1 if gap > 0 else -1))
        other_gap = loss_after(other, 0) - goals[0]
        if (gap > 0) != (other_gap > 0):
            slope = (other_gap - gap) / math.log(other / steps)
            nearer = steps if abs(gap) < abs(other_gap) else other
            gaps = (loss_after(nearer, seed) - goal for seed, goal in enumerate(goals))
            return [nearer * math.exp(-gap / slope) for gap in gaps]
        steps, gap = other, other_gap
    return [math.inf] * len(goals)
