"""Brings our docstrings to the form that mkdocstrings reads."""

import re

import griffe


class Examples(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """An example has no heading of its own in a docstring, so it gets a fence here."""
        if obj.docstring:
            fenced = re.compile(r"(?ms)^>>>.*?(?=\n\n|\Z)")
            obj.docstring.value = fenced.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


class PublicParameters(griffe.Extension):
    def on_package(self, *, pkg, **_):
        """A private field of a dataclass is left out of its signature."""
        for member in pkg.members.values():
            if member.is_alias:
                continue
            if member.is_function:
                public = (x for x in member.parameters if not x.name.startswith("_"))
                member.parameters = griffe.Parameters(*public)
            else:
                self.on_package(pkg=member)
