"""The user's own source files, carried to hosts that share no filesystem with the driver."""

import importlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType

from distmc.files import scratch_folder

Sources = dict[str, dict[str, bytes]]  # For each folder that is imported from, its files by relative path.
MOST_BYTES = 2**20  # Of a file that was never imported, and may be anything.


def own_modules() -> list[ModuleType]:
    """The imported source modules that no package manager installed."""
    return [module for name, module in list(sys.modules.items()) if _is_own(name, module)]


def _is_own(name: str, module: object) -> bool:
    if not isinstance(module, ModuleType):
        return False
    file = vars(module).get("__file__")
    if not isinstance(file, str) or not file.endswith(".py") or name != module.__name__:
        return False
    return name.partition(".")[0] != "distmc" and not file.startswith(_libraries()) and "-packages" not in file


@cache
def _libraries() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    return (*(paths[name] for name in ("stdlib", "purelib", "platlib")), site.getusersitepackages())


def gather(modules: list[ModuleType]) -> Sources:
    """The modules' files and their siblings, which a function may import only when it is called."""
    sources: Sources = {}
    seen = set()
    for module in modules:
        file = Path(str(module.__file__)).absolute()
        depth = module.__name__.count(".") + (file.name == "__init__.py")
        if file.parent in seen or not file.is_file() or depth >= len(file.parents):
            continue
        seen.add(file.parent)
        root = file.parents[depth]
        packages = [path.parent for path in file.parent.glob("*/__init__.py") if path.parent.name != "distmc"]
        for path in (*file.parent.glob("*.py"), *(path for package in packages for path in package.rglob("*.py"))):
            try:
                if path == file or path.stat().st_size <= MOST_BYTES:
                    sources.setdefault(str(root), {})[str(path.relative_to(root))] = path.read_bytes()
            except OSError:
                continue
    return sources


class Installed:
    """One call's files on a worker. Other callers share the worker, and may have other files of the same names."""

    def __init__(self, sources: Sources) -> None:
        self.folders = [_folder_with(root, files) for root, files in sources.items()]
        self.names = {name for files in sources.values() for file in files for name in _module_names(file)}
        self.names.discard("__main__")
        self.imported: dict[str, ModuleType] = {}
        importlib.invalidate_caches()

    @contextmanager
    def importable(self) -> Iterator[None]:
        """Within the block, imports find this call's modules. After it, they find what they did before."""
        in_the_way = [name for name in sys.modules.keys() & self.names if self.provides(name)]
        hidden = {name: sys.modules.pop(name) for name in in_the_way}
        sys.modules.update(self.imported)
        before = set(sys.modules)
        sys.path[:0] = self.folders
        try:
            yield
        finally:
            for folder in self.folders:
                with suppress(ValueError):
                    sys.path.remove(folder)
            own = [*self.imported, *filter(self.provides, sys.modules.keys() - before)]
            self.imported = {name: sys.modules.pop(name) for name in own if name in sys.modules}
            self.names.update(self.imported)
            sys.modules.update(hidden)

    def provides(self, name: str) -> bool:
        """Whether this call's files replace that imported module. Libraries and compiled modules load only once."""
        module = sys.modules[name]
        if _is_own(name, module):
            return name in self.names or any(map(Path(str(module.__file__)).is_relative_to, self.folders))
        # A package with no __init__.py has no file, but holds the modules that were imported from it.
        return name in self.names and hasattr(module, "__path__") and getattr(module, "__file__", None) is None


def _module_names(file: str) -> list[str]:
    """For a/b/c.py these are a, a.b and a.b.c."""
    parts = Path(file).with_suffix("").parts
    return [".".join(parts[: k + 1]) for k in range(len(parts))]


def _folder_with(root: str, files: dict[str, bytes]) -> str:
    """The caller's own folder if this host has the same files there, and otherwise a copy."""
    if all(_holds(Path(root, name), content) for name, content in files.items()):
        return root
    folder = scratch_folder("distmc-code-")
    for name, content in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_bytes(content)
    return folder


def _holds(path: Path, content: bytes) -> bool:
    try:
        return path.read_bytes() == content
    except OSError:
        return False
