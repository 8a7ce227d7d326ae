"""Write sample checkpoints that between them hold every kind of record, and every key of the methods' work.

    PYTHONPATH=tests python tests/checkpoints/write_samples.py [JOB ...]

It runs the jobs, takes their checkpoints at many moments, and adds a few small ones to tests/data/stopped for whatever
no file of the current format holds yet. To write an unreleased format's samples again, delete them first.
"""

import shutil
import sys
import tempfile
import warnings
from pathlib import Path

from layers import DATA, layer_in, records, samples
from release_jobs import SAMPLED_JOBS
from release_writer import write

from distmc.checkpoints.content import CHECKPOINT_VERSION
from distmc.checkpoints.portable import KINDS

PLAIN_METHODS = ("subdivision", "miser", "recursion", "scored", "periodised", "cubature", "riemann", "reduced", "sum")
PROOFS = ("proved-regions", "dklr", "hoeffding", "bernstein", "betting", "exact-tpa")
CHAINS = ("tempering-derived", "evidence-nested", "evidence-tpa")
ENGINES = ("layer", "costly", "costly-product", "analytic", "ridge", "warm", "evidence-auto", "remote-nans")


def contents(path):
    """The kinds of record in a checkpoint's portable layer, and the keys of its work that hold something."""
    layer = layer_in(path)
    work = layer["work"]
    items = work | {f"pass.{key}": item for key, item in work.get("pass", {}).items()}
    filled = [key for key, item in items.items() if not (item is None or (type(item) is list and not item))]
    return {record["kind"] for record in records(layer)} | {f"work.{key}" for key in filled}


def add_samples(names, folder):
    for name in names:
        write(SAMPLED_JOBS[name], folder / name)
    # The first moment of a job is before its method has evaluated anything.
    paths = [path for name in names for path in sorted((folder / name).glob("[0-9]*.ckpt"))[1:]]
    moments = {path: contents(path) for path in paths}
    held = set().union(*map(contents, samples(CHECKPOINT_VERSION)))
    while any(found - held for found in moments.values()):
        best = max(moments, key=lambda path: len(moments[path] - held) / path.stat().st_size)
        name = f"{best.parent.name}.{int(best.name.split('.')[0])}.v{CHECKPOINT_VERSION}.ckpt"
        shutil.copy(best, DATA / "stopped" / name)
        print(f"{name}, of {best.stat().st_size:,} bytes: {', '.join(sorted(moments[best] - held))}")
        held |= moments[best]
    print(f"Kinds that no sample holds: {', '.join(sorted(set(KINDS) - held)) or 'none'}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        add_samples(sys.argv[1:] or (*PLAIN_METHODS, *PROOFS, *CHAINS, *ENGINES), Path(scratch))
