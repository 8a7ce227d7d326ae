"""The environment of a program that starts MPI ranks."""

import re

LAUNCH = re.compile(r"^[^#\n]*?(?<![\w.-])(?:mpirun|mpiexec|orterun|prterun|srun|aprun)(?![\w-])(.*)", re.MULTILINE)
RANKS = re.compile(r"\s--?(?:n|np|ntasks)[\s=]*(\d+)\b")
# Open MPI 4 and 5 would pin the ranks of every task on a node to the same first cores.
UNPINNED = {"OMPI_MCA_hwloc_base_binding_policy": "none", "PRTE_MCA_hwloc_default_binding_policy": "none"}


def launches(commands: str) -> list[int | None]:
    """For each line that starts MPI, the number of ranks, or None if the line does not say."""
    return [sum(map(int, RANKS.findall(arguments))) or None for arguments in LAUNCH.findall(commands)]


def threads_per_rank(ranks: list[int | None], cpus: int) -> int:
    """A rank's share of the CPUs in the largest launch. If the number of ranks is unknown, there is one a CPU."""
    return max(cpus // max(count or cpus for count in ranks), 1)
