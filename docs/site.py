"""What `make docs` adds to the pages: the README, the reference, the notebooks and the formulas."""

import html
import re
import types
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

import jaxdyn

ROOT = Path(__file__).parents[1]
# `make notebooks` leaves them here with their outputs.
EXECUTED = ROOT / "build/notebooks"
MODULES = [x for x in map(vars(jaxdyn).get, jaxdyn.__all__) if isinstance(x, types.ModuleType)]


def _from_the_root(name):
    """A page from beside the README, with its links made to lead into the site."""
    text = (ROOT / name).read_text("utf-8").replace("](docs/", "](").replace(".ipynb)", ".md)")
    return re.sub(r"\]\((CHANGELOG|CONTRIBUTING)\.md", lambda x: f"]({x[1].lower()}.md", text)


def _reference(module):
    yield f"# `{module.__name__}`\n\n{module.__doc__}\n"
    yield "The examples have `jd`, `jax`, `jnp` and `np` imported.\n"
    for name in module.__all__:
        if callable(thing := getattr(module, name)) and thing.__module__.startswith("jaxdyn"):
            heading = f"    options: {{heading: {name}, toc_label: {name}}}"
            yield f"::: {thing.__module__}.{thing.__name__}\n{heading}\n"


def _notebook(path):
    """Its page, and the figures that the page shows."""
    done = EXECUTED / path.name
    is_current = done.exists() and done.stat().st_mtime >= path.stat().st_mtime
    notebook = nbformat.read(done if is_current else path, 4)
    text, made = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
    if not is_current:
        text += "\n\n*`make site` runs this notebook, and shows what it prints and draws.*\n"
    return {f"{path.stem}.md": text.replace("](../docs/", "](../"), **made["outputs"]}


def on_files(files, config):
    pages = {"index.md": _from_the_root("README.md")}
    pages |= {name.lower(): _from_the_root(name) for name in ("CHANGELOG.md", "CONTRIBUTING.md")}
    for module in [jaxdyn, *MODULES]:
        pages[f"reference/{module.__name__.split('.')[-1]}.md"] = "\n".join(_reference(module))
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        pages |= {f"notebooks/{name}": content for name, content in _notebook(path).items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown, **_):
    return re.sub(r"\]\(\.\./(notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)


def on_page_content(content, **_):
    """Formulas become MathML, which a browser draws with no script and no network."""

    def drawn(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return re.sub(r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', drawn, content)
