"""Shipping by Ray's own copy of cloudpickle, which also knows Ray's references and actors."""

import io
from collections.abc import Sequence
from functools import partial
from typing import Any

from ray import cloudpickle
from ray.util import inspect_serializability

from distmc.runtime import modules, shipping

Unpacker = partial(shipping.Unpacker, cloudpickle=cloudpickle)
pack_error = partial(shipping.pack_error, cloudpickle=cloudpickle)
pack_errors = partial(shipping.pack_errors, cloudpickle=cloudpickle)
failed_load = partial(shipping.failed_load, cloudpickle=cloudpickle)


class Packer(shipping.Packer):
    def __init__(self, common: Sequence[Any]) -> None:
        super().__init__(common, cloudpickle)
        self.packed = modules.gather(self.own), self.code  # With the source files, for hosts that lack them.

    def culprits(self, value: object) -> set[str]:
        failures = inspect_serializability(value, print_file=io.StringIO())[1]
        return {f"{failure.path[-1]!r} ({type(failure.obj).__name__})" for failure in failures}
