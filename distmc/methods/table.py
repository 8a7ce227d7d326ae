"""The methods by name."""

from distmc import checks
from distmc.methods.base import Method
from distmc.methods.plain import Plain
from distmc.methods.stratified import Stratified
from distmc.methods.subdivision import Subdivision

METHODS: dict[str, type[Method]] = {"auto": Subdivision} | {m.name: m for m in (Plain, Stratified, Subdivision)}


def resolve(method: str | Method, table: dict[str, type[Method]]) -> Method:
    if isinstance(method, Method) and type(method) in table.values():
        return method
    return table[checks.choice("method", method, table)]()
