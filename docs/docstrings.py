"""Brings our docstrings to the form that mkdocstrings reads."""

import re

import griffe


class Examples(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """An example has no heading of its own in a docstring, so it gets a fence here."""
        if obj.docstring:
            fenced = re.compile(r"(?ms)^>>>.*?(?=\n\n|\Z)")
            obj.docstring.value = fenced.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
