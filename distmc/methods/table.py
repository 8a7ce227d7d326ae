"""The methods by name."""

from distmc import checks
from distmc.methods.auto.solver import Auto
from distmc.methods.base import Method
from distmc.methods.chains.nested import Nested
from distmc.methods.chains.tempering import Tempering
from distmc.methods.chains.tpa import Tpa
from distmc.methods.cubature import Cubature
from distmc.methods.evidence.solver import AutoEvidence
from distmc.methods.miser import Miser
from distmc.methods.plain import Plain
from distmc.methods.qmc import QMC
from distmc.methods.riemann import Riemann
from distmc.methods.stratified import Stratified
from distmc.methods.subdivision import Subdivision
from distmc.methods.vegas import Vegas

METHODS: dict[str, type[Method]] = {
    m.name: m for m in (Auto, Plain, Stratified, Subdivision, Miser, Vegas, QMC, Cubature, Riemann, Tempering)
}
EVIDENCE_METHODS: dict[str, type[Method]] = {m.name: m for m in (AutoEvidence, Nested, Tempering, Tpa)}


def resolve(method: str | Method, table: dict[str, type[Method]]) -> Method:
    if isinstance(method, Method) and type(method) in table.values():
        return method
    return table[checks.choice("method", method, table)]()
