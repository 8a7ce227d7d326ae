"""A model behind a UM-Bridge server as the integrand."""

import json
import re
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError, RunError, Unavailable
from distmc.problem.external import External
from distmc.problem.server import Hiccup, Server
from distmc.stored import Array

WRONG_MODEL = ("ModelNotFound", "UnsupportedFeature")  # The protocol's errors that no point can cause.
STRING_OR_WORD = re.compile(r'"(?:[^"\\]|\\.)*"|-?\b[a-zA-Z]+')
SPELLINGS = {"inf": "Infinity", "-inf": "-Infinity", "nan": "NaN", "-nan": "NaN", "none": "null"}


class UMBridge(External):
    """A model that a UM-Bridge server offers. It needs distmc's extra [umbridge].

    A point is cut into the model's input vectors, and its output vectors are joined. A dict in `args` adds to `config`.

    Args:
        url: The server, which every worker must reach.
        name: The model. It may be left out if the server has only one.
        config: The model's settings.
        retry_time: Seconds to wait for a server that drops connections or is busy, before the run ends with `RunError`.

    >>> beam = distmc.UMBridge("http://localhost:4242", "forward", config={"level": 2})
    >>> distmc.expect(beam, [stats.uniform(1, 0.05)] * 3, workers=8)  # doctest: +SKIP
    """

    takes_one_point = True

    def __init__(
        self, url: str, name: str | None = None, *, config: Mapping[str, Any] | None = None, retry_time: float = 60
    ) -> None:
        if not isinstance(url, str) or not url.startswith(("http://", "https://")):
            raise InputError(f'url must be a server\'s address such as "http://localhost:4242", not {url!r}')
        self._server = Server(url.rstrip("/"), checks.number("retry_time", retry_time))
        self._name, self._config = name, dict(config or {})
        self._found: str | None = None  # The model's name, once the server has confirmed it.
        self._sizes: dict[str, list[int]] = {}  # Of its input vectors, for each config.

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_found": None, "_sizes": {}}

    def _ingredients(self) -> dict[str, Any]:
        return {"the model's config": self._config} | ({"the model's name": self._name} if self._name else {})

    def _prepare(self) -> None:
        if self._found is not None:
            return
        names = self._ask("Info", None, "models")
        if self._name not in names and (self._name is not None or len(names) != 1):
            raise InputError(f"name one of the models at {self._server.url}, which are {', '.join(names)}")
        self._found = self._name or names[0]

    def __call__(self, x: Array, parameters: Mapping[str, Any] | None = None) -> Array:
        if np.ndim(x) == 2:
            return np.array([self(point, parameters) for point in x])
        self._prepare()
        request: dict[str, Any] = {"name": self._found, "config": self._config | self._parameters(parameters)}
        if (text := _as_json(request)) not in self._sizes:
            self._sizes[text] = self._ask("InputSizes", text, "inputSizes")
        sizes = self._sizes[text]
        if sum(sizes) != len(x):
            raise InputError(f"the model at {self._server.url} takes {sum(sizes)} variables, not {len(x)}")
        request["input"] = [part.tolist() for part in np.split(x, np.cumsum(sizes)[:-1])]
        outputs = self._ask("Evaluate", _as_json(request), "output")
        return np.concatenate([np.array(vector, float) for vector in outputs]).squeeze()  # A null becomes NaN.

    def _ask(self, route: str, body: str | None, key: str) -> Any:
        """The entry `key` of the server's reply. Only an error of the model in an evaluation is a point's failure."""
        url = self._server.url

        def read(status: int, text: str) -> Any:
            reply = _from_json(text)
            if status == HTTPStatus.OK and key in reply:
                return reply[key]
            error = reply["error"] if isinstance(reply.get("error"), dict) else {}
            said = f"{error.get('type')}: {error.get('message')}" if error else " ".join(text.split())[:200]
            if status == HTTPStatus.OK and not error:  # It was cut short, or is a proxy's own page.
                raise Hiccup(f"the reply to {route} was {said!r}")
            is_models = "type" in error or status == HTTPStatus.INTERNAL_SERVER_ERROR
            if route == "Evaluate" and is_models and error.get("type") not in WRONG_MODEL:
                raise RunError(f"the model at {url} failed: {said}")
            raise Unavailable(f"the server at {url} refused the request {route}, with status {status}: {said}")

        return self._server.ask(route, body, read)


def _as_json(request: dict[str, Any]) -> str:
    try:
        return json.dumps(request, default=lambda value: value.tolist())
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"a model's config must hold only what JSON can, not {request['config']!r:.200}") from None


def _from_json(text: str) -> dict[str, Any]:
    """The object in a reply, or an empty one. UM-Bridge's Python server writes inf and nan, which JSON lacks."""

    def spelled(match: re.Match[str]) -> str:
        return SPELLINGS.get(match[0].lower(), match[0])

    try:
        reply = json.loads(STRING_OR_WORD.sub(spelled, text))
    except ValueError:
        return {}
    return reply if isinstance(reply, dict) else {}
