"""A clock for time limits that moves only when a test says so."""

import threading

from lowthrust.discretizations import deadline

LIMIT = 1000.0  # so long that no solver's own, real clock reaches it
GRACE = deadline.GRACE_SECONDS + deadline.GRACE_FRACTION * LIMIT

# Readings just past the limit, just past its grace period, and past all time for optional steps.
AT_LIMIT, PAST_GRACE, FAR_PAST = LIMIT + 1, LIMIT + 1.5 * GRACE, LIMIT + 3 * GRACE


class FakeClock:
    """Stands at `time`. From its reading number `jump_at` on, it stands at `jump_to`."""

    def __init__(self, monkeypatch):
        monkeypatch.setattr(deadline, "now", self)
        self.restart()

    def restart(self, jump_at=None, jump_to=PAST_GRACE):
        self.time, self.readings, self.jump_at, self.jump_to = 0.0, 0, jump_at, jump_to

    def __call__(self):
        if threading.current_thread() is threading.main_thread():
            self.readings += 1
            if self.readings == self.jump_at:
                self.time = self.jump_to
        return self.time

    def jump_after(self, monkeypatch, owner, name, calls=1, to=PAST_GRACE):
        """Jump when the function `name` of `owner` has returned so many times. Returns a tally."""
        function, results = getattr(owner, name), []

        def counted(*arguments, **keywords):
            results.append(function(*arguments, **keywords))
            if len(results) == calls:
                self.time = to
            return results[-1]

        monkeypatch.setattr(owner, name, counted)
        return results
