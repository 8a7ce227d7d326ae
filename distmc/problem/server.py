"""Requests to a model's server, through networks and proxies that sometimes fail."""

import logging
import math
import random
import time
from collections.abc import Callable
from typing import Any, TypeVar

from distmc.errors import InputError, Unavailable
from distmc.problem import alarm

logger = logging.getLogger("distmc")
FIRST_PAUSE, LONGEST_PAUSE = 0.05, 5.0  # Seconds between tries. Each pause is about twice the last.
CONNECT_SECONDS = 10.0
TRY_AGAIN = (408, 425, 429)  # And every status from 502 up, which proxies give.
Reply = TypeVar("Reply")


class Hiccup(Exception):
    """A fault between here and the model, which may pass."""

    def __init__(self, what: str, wait: float = 0.0) -> None:
        super().__init__(what)
        self.wait = wait  # The seconds that the server asked for.


class Server:
    def __init__(self, url: str, retry_time: float) -> None:
        self.url, self.retry_time = url, retry_time
        self.gave_up = -math.inf  # When it last did.

    def __reduce__(self) -> tuple[Any, ...]:
        return Server, (self.url, self.retry_time)

    def ask(self, route: str, body: str | None, read: Callable[[int, str], Reply]) -> Reply:
        """Post JSON, or get if there is none. `read` takes the reply's status and text, and may raise a Hiccup too.

        Raises Unavailable once the pauses between tries add up to `retry_time`.
        """
        # Points that were queued behind one that gave up do not each wait the whole time again.
        left = self.retry_time if time.monotonic() > self.gave_up + LONGEST_PAUSE else 0.0
        pause, has_warned = FIRST_PAUSE, False
        while True:
            try:
                reply = read(*self.send(route, body))
            except Hiccup as hiccup:
                with alarm.excused():
                    if left <= 0:
                        self.gave_up = time.monotonic()
                        tried = f"though it was tried for {self.retry_time:g} s (retry_time)"
                        raise Unavailable(f"no UM-Bridge server answers at {self.url}, {tried}: {hiccup}") from None
                    if pause >= 1 and not has_warned:
                        logger.warning("%s does not answer (%s). Trying for another %.0f s", self.url, hiccup, left)
                        has_warned = True
                    # At random, so that workers do not all come back at once; and not by the user's seeded generator.
                    wait = min(max(pause * random.SystemRandom().uniform(0.5, 1), hiccup.wait), left)
                    time.sleep(wait)
                    left -= wait
                    pause = min(2 * pause, LONGEST_PAUSE)
            else:
                self.gave_up = -math.inf
                return reply

    def send(self, route: str, body: str | None) -> tuple[int, str]:
        try:
            import requests
        except ImportError:
            raise InputError("UM-Bridge needs the package requests, which distmc's extra [umbridge] installs") from None
        # A connection that cannot be made must fail before the point's time is up. A model may take any time to answer.
        timeout = min(CONNECT_SECONDS, alarm.time_limit() / 2), CONNECT_SECONDS if body is None else None
        method, headers = ("GET", {}) if body is None else ("POST", {"Content-Type": "application/json"})
        try:
            response = requests.request(method, f"{self.url}/{route}", data=body, headers=headers, timeout=timeout)
        except (requests.exceptions.InvalidURL, requests.exceptions.InvalidSchema) as error:
            raise InputError(f"{self.url} is no server's address: {error}") from None
        except OSError as error:
            raise Hiccup(_root_cause(error)) from None
        if response.status_code in TRY_AGAIN or response.status_code >= 502:
            wait = response.headers.get("Retry-After", "")
            raise Hiccup(f"status {response.status_code} {response.reason}", float(wait) if wait.isdecimal() else 0.0)
        return response.status_code, response.content.decode("utf-8-sig", errors="replace")


def _root_cause(error: BaseException) -> str:
    while (cause := error.__cause__ or error.__context__) is not None and not isinstance(cause, Hiccup):
        error = cause
    return str(error) or type(error).__name__
