"""What `make docs` adds to the pages: the README as the front page, and the docstrings."""

import inspect
import re
import types
from pathlib import Path

from mkdocs.structure.files import File

import jaxdyn

_SECTION = re.compile(r"(?m)^(Args|Returns|Attributes):\n((?:    .*\n?)+)")


def _section(found):
    entries = [" ".join(x.split()) for x in re.split(r"\n(?=    \S)", found[2].strip("\n"))]
    if found[1] == "Returns":
        return f"**Returns:** {' '.join(entries)}\n"
    return f"**{found[1]}:**\n\n" + "".join("- `{}`:{}\n".format(*x.split(":", 1)) for x in entries)


def _entry(name, thing, level):
    text = _SECTION.sub(_section, inspect.getdoc(thing) or "")
    text = re.sub(r"(?ms)^>>>.*?(?=\n\n|\Z)", lambda x: f"```pycon\n{x[0]}\n```", text)
    own = inspect.isfunction(thing) or inspect.isfunction(getattr(thing, "__init__", None))
    call = f"```python\n{name.rpartition('.')[2]}{inspect.signature(thing)}\n```\n" if own else ""
    return f"{'#' * level} `{name}`\n\n{call}\n{text}\n"


def _reference():
    things = {name: getattr(jaxdyn, name) for name in jaxdyn.__all__}
    yield "# Reference\n\nThe examples have `jd`, `jax`, `jnp` and `np` imported.\n"
    for module in [jaxdyn, *(x for x in things.values() if isinstance(x, types.ModuleType))]:
        yield f"## `{module.__name__}`\n\n{inspect.getdoc(module)}\n"
        for name in (x for x in module.__all__ if callable(getattr(module, x))):
            yield _entry(name, thing := getattr(module, name), 3)
            for key in vars(thing) if inspect.isclass(thing) else ():
                member = getattr(thing, key, None)
                if key[0] != "_" and (inspect.isfunction(member) or isinstance(member, property)):
                    yield _entry(f"{name}.{key}", member, 4)


def on_files(files, config):
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8").replace("](docs/", "](")
    readme = re.sub(r"\[([^\]]+)\]\((notebooks|CONTRIBUTING.md)\)", r"\1", readme)
    for name, content in (("index.md", readme), ("reference.md", "\n".join(_reference()))):
        files.append(File.generated(config, name, content=content))
