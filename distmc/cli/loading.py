"""Finding the function that `model.py:f` or `package.module:f` names."""

import importlib
import importlib.util
import re
import sys
import traceback
from functools import reduce
from importlib.machinery import SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

from distmc.errors import InputError
from distmc.problem.factory import Factory
from distmc.problem.placeholders import named_in
from distmc.problem.program import Program
from distmc.problem.umbridge_model import UMBridge

_loaded: dict[Path, ModuleType] = {}


def take_function(flags: dict[str, Any], names: list[str] | None = None) -> Any:
    """Remove the flags that name the user's function, and return it. `names` are those of the inputs file."""
    target, listed = flags.pop("function"), flags.pop("names")
    kinds = [kind for kind in ("factory", "program", "umbridge") if flags.pop(kind)]
    deck = {
        name: value for name in ("template", "files", "output", "pattern", "encoding") if (value := flags.pop(name))
    }
    env = _variables(flags.pop("env"))
    if len(kinds) > 1:
        raise InputError(f"--{kinds[0]} does not go with --{kinds[1]}")
    if (deck or listed or env) and kinds != ["program"]:
        raise InputError("--names, --template, --file, --output, --pattern, --encoding and --env go with --program")
    if kinds == ["program"]:
        if listed and names:
            raise InputError("--names does not go with --inputs, whose rows name the variables")
        if listed or (names and (deck or named_in(target) & set(names))):
            deck["inputs"] = names or listed.replace(",", " ").split()
        elif deck:
            raise InputError("a program that takes one point a run needs --names for its variables")
        if (timeout := flags.pop("timeout")) is not None:
            deck["timeout"] = timeout
        return Program(target, env=env, **deck)
    if kinds == ["umbridge"]:
        url, _, name = target.partition("#")
        return UMBridge(url, name or None)
    return Factory(load_object(target)) if kinds else load_object(target)


def _variables(settings: tuple[str, ...]) -> dict[str, str]:
    if odd := [setting for setting in settings if "=" not in setting]:
        raise InputError(f"--env takes NAME=VALUE, not {odd[0]!r}")
    return dict(setting.split("=", 1) for setting in settings)


def load_object(target: str) -> Any:
    source, colon, name = target.rpartition(":")
    if not colon or not source or not name:
        raise InputError(f"name the function as FILE.py:NAME or MODULE:NAME, not {target!r}")
    try:
        module = _module(source)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if frame.filename != __file__ and "importlib" not in frame.filename]
        text = "".join(traceback.format_list(own) + traceback.format_exception_only(error))
        raise InputError(f"could not load {source}:\n{text.rstrip()}") from None
    try:
        return reduce(getattr, name.split("."), module)
    except AttributeError:
        own_names = [k for k, v in vars(module).items() if getattr(v, "__module__", None) == module.__name__]
        raise InputError(f"{source} has no {name!r}; it defines {', '.join(own_names) or 'no function'}") from None


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> Any:
        """Compile the file as it is now, in UTF-16 too, which some Windows tools write and Python refuses."""
        content = self.get_data(self.path)
        wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        return compile(content.decode("utf-16") if wide else content, self.path, "exec", dont_inherit=True)


def _module(source: str) -> ModuleType:
    path = Path(source).expanduser().resolve()
    if not path.is_file():
        if source.lower().endswith(".py") or not all(part.isidentifier() for part in source.split(".")):
            raise InputError(f"there is no file {source}")
        sys.path.insert(0, str(Path.cwd()))
        return importlib.import_module(source)
    if path not in _loaded:
        name = path.stem
        if name in sys.modules or "." in name:
            name = re.sub(r"\W", "_", name) + "_model"
        sys.path.insert(0, str(path.parent))
        spec = importlib.util.spec_from_file_location(name, path, loader=_Loader(name, str(path)))
        assert spec is not None and spec.loader is not None
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        _loaded[path] = module
    return _loaded[path]
