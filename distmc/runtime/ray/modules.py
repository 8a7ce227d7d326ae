"""The user's own source files, carried to hosts that share no filesystem with the driver."""

import importlib
import site
import sys
import sysconfig
from pathlib import Path
from types import ModuleType

from distmc.files import scratch_folder

Sources = dict[str, dict[str, bytes]]  # For each folder that is imported from, its files by relative path.
MOST_BYTES = 2**20  # Of a file that was never imported, and may be anything.
_installed: list[str] = []


def own_modules() -> list[ModuleType]:
    """The imported source modules that no package manager installed."""
    paths = sysconfig.get_paths()
    libraries = (*(paths[name] for name in ("stdlib", "purelib", "platlib")), site.getusersitepackages())
    found = []
    for name, module in list(sys.modules.items()):
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        if not isinstance(file, str) or not file.endswith(".py") or name != module.__name__:
            continue
        if name.partition(".")[0] != "distmc" and not file.startswith(libraries) and "-packages" not in file:
            found.append(module)
    return found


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


def install(sources: Sources) -> None:
    """Make the files importable here, and forget what an earlier run imported from them."""
    for folder in _installed:
        for module in own_modules():
            if Path(str(module.__file__)).is_relative_to(folder):
                del sys.modules[module.__name__]
        if folder in sys.path:
            sys.path.remove(folder)
    _installed.clear()
    for root, files in reversed(sources.items()):
        folder = root
        if not all(_holds(Path(root, name), content) for name, content in files.items()):
            folder = scratch_folder("distmc-code-")
            for name, content in files.items():
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_bytes(content)
        sys.path.insert(0, folder)
        _installed.append(folder)
    importlib.invalidate_caches()


def _holds(path: Path, content: bytes) -> bool:
    try:
        return path.read_bytes() == content
    except OSError:
        return False
