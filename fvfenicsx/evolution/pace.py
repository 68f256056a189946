"""The length of the next step."""

import math

# Steps of one length share their matrix. So a step grows only by this whole factor, which is also
# about the most for which the second-order formula stays stable.
_GROWTH = 2.0
_AIM = 0.7  # of the allowed error; nearer to 1, more steps are refused
_REFUSED = 2.0  # a step is taken again only if its error is this many times the allowed one
_LEAST_SHARE = 0.1  # of a refused step, as its error says little of a far shorter one
_PATIENCE = 3  # good steps before one that failed to converge is tried at its length again
_WHOLE = 1e-9  # a span within this of a whole number of steps takes that number


class Pace:
    """Steps of up to a `longest` length; shorter ones for an `allowed` error, or after a failure.

    A step's error is taken to be of third order in its length.
    """

    def __init__(self, longest: float, allowed: float | None = None) -> None:
        self.longest, self.allowed = longest, allowed
        self.length, self._wait = longest, 0

    def end(self, time: float, landmark: float) -> float:
        """Of the first of the equal steps that lead to a landmark."""
        count = math.ceil((landmark - time) / self.length * (1 - _WHOLE))
        return landmark if count <= 1 else time + (landmark - time) / count

    def failed(self, length: float) -> None:
        self.length, self._wait = length / _GROWTH, _PATIENCE

    def accepts(self, length: float, error: float, shortest: float) -> bool:
        """Judge a step, and choose the next."""
        factor = math.inf
        if self.allowed is not None and error > 0:
            factor = (_AIM * self.allowed / error) ** (1 / 3)
            if error > self.allowed:
                self.length = max(length * max(factor, _LEAST_SHARE), shortest)
                return error <= _REFUSED * self.allowed or length <= _GROWTH * shortest
        self._wait -= 1
        if factor >= _GROWTH and self._wait < 0:
            self.length = min(max(self.length, _GROWTH * length), self.longest)
        elif self.allowed is not None:
            self.length = min(self.length, length * max(factor, 1))
        return True
