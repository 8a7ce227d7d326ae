"""A model behind a UM-Bridge server as the integrand."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from distmc.errors import InputError, RunError
from distmc.problem.external import External
from distmc.stored import Array


class UMBridge(External):
    """A model that a UM-Bridge server offers. It needs the package `umbridge`, which the extra [umbridge] installs.

    A point is cut into the model's input vectors, and its output vectors are joined. A dict in `args` adds to `config`.

    Args:
        url: The server, which every worker must reach.
        name: The model. It may be left out if the server has only one.
        config: The model's settings.

    >>> beam = distmc.UMBridge("http://localhost:4242", "forward", config={"level": 2})
    >>> distmc.expect(beam, [stats.uniform(1, 0.05)] * 3, workers=8)  # doctest: +SKIP
    """

    takes_one_point = True

    def __init__(self, url: str, name: str | None = None, *, config: Mapping[str, Any] | None = None) -> None:
        if not isinstance(url, str) or not url.startswith(("http://", "https://")):
            raise InputError(f'url must be a server\'s address such as "http://localhost:4242", not {url!r}')
        self._url, self._name, self._config = url.rstrip("/"), name, dict(config or {})
        self._model: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": None}

    def _prepare(self) -> None:
        if self._model is not None:
            return
        try:
            import umbridge
        except ImportError:
            raise InputError("UM-Bridge needs its client: pip install umbridge, or distmc's extra [umbridge]") from None
        try:
            names = umbridge.supported_models(self._url)
        except (OSError, ValueError, KeyError) as error:
            raise RunError(f"no UM-Bridge server answers at {self._url}: {error}") from None
        if self._name not in names and (self._name is not None or len(names) != 1):
            raise InputError(f"name one of the models at {self._url}, which are {', '.join(names)}")
        self._model = umbridge.HTTPModel(self._url, self._name or names[0])

    def __call__(self, x: Array, parameters: Mapping[str, Any] | None = None) -> Array:
        if np.ndim(x) == 2:
            return np.array([self(point, parameters) for point in x])
        self._prepare()
        config = self._config | self._parameters(parameters)
        try:
            sizes = self._model.get_input_sizes(config)
            if sum(sizes) != len(x):
                raise InputError(f"the model at {self._url} takes {sum(sizes)} variables, not {len(x)}")
            outputs = self._model([part.tolist() for part in np.split(x, np.cumsum(sizes)[:-1])], config)
        except OSError as error:
            if isinstance(error, ValueError):  # The server answered with an error page.
                raise RunError(f"the model at {self._url} failed") from error
            raise InputError(f"the UM-Bridge server at {self._url} no longer answers: {error}") from None
        return np.concatenate(outputs).squeeze()
