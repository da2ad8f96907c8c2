"""What the site takes from outside docs/: the README, the changelog, constructors and claims."""

import inspect
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

import cocojax as cj
from cocojax.cli.listing import claim

_ROOT = Path(__file__).parents[1]
_INNER_PATH = r"\b(cocojax|typing|jaxlib)[\w.]*\."


def on_files(files, config):
    """Add the files at the root. The README is the first page."""
    for name in ("README.md", "CHANGELOG.md", "LICENSE", "CITATION.cff"):
        page = "index.md" if name == "README.md" else name
        files.append(File.generated(config, page, abs_src_path=str(_ROOT / name)))
    return files


def on_page_markdown(markdown, **_):
    """On the site, the files at the root lie beside the pages of docs/."""
    return re.sub(r"]\((docs/|\.\./(?=CHANGELOG))", "](", markdown)


class FromTheClasses(griffe.Extension):
    """Adds what is known only once a class is imported."""

    def on_class_instance(self, *, cls, **_):
        if any(str(decorator.value) == "pytree_dataclass" for decorator in cls.decorators):
            kind = griffe.dynamic_import(cls.path)
            cls.set_member("__init__", _constructor(kind))
            if cls.name in cj.policies.__all__:
                claims = "".join(f"- {line}\n" for line in claim(kind().guarantee))
                cls.docstring.value = cls.docstring.value.replace("\nArgs:", f"\n{claims}\nArgs:")


def _constructor(kind):
    parameters = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)]
    for given in inspect.signature(kind).parameters.values():
        annotation = re.sub(_INNER_PATH, "", inspect.formatannotation(given.annotation))
        default = None if given.default is given.empty else repr(given.default)
        where = griffe.ParameterKind[given.kind.name.lower()]
        parameters.append(
            griffe.Parameter(given.name, annotation=annotation, kind=where, default=default)
        )
    return griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
