"""Sphinx's settings for `make docs`.

The pages stay plain Markdown that reads well in the repository. As Sphinx reads three of them, it
adds the list of contents to the README, the docstrings to python.md, and the help to commands.md.
"""

import re
import shutil
from pathlib import Path

import typer

import tailfield
from tailfield import cli

project, release = "Tailfield", tailfield.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build", "mlruns"]
myst_heading_anchors = 4
smartquotes = False  # It would turn the -- of an option into a dash.
default_role = "literal"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar = True
html_theme, html_title = "furo", f"Tailfield {release}"
html_show_copyright = html_copy_source = False


def contents(readme):
    """The pages in the README's table, in its order. Sphinx objects to any page left out."""
    table = readme.partition("## Manual")[2].partition("\n## ")[0]
    pages = dict.fromkeys(re.findall(r"\]\(([\w/-]+)\.md\)", table))
    return "```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```"


def docstrings(page):
    """The page's table of classes says which members are public."""
    rows = dict(re.findall(r"^\| `([A-Z]\w+)` \| (.*) \|$", page, re.MULTILINE))
    parts = ["## Reference", "Each example starts after `import tailfield`."]
    for name in sorted(tailfield.__all__, key=lambda name: name[0].isupper()):
        thing = getattr(tailfield, name)
        members = re.findall(r"`(\w+)`", rows.get(name, ""))
        methods = [member for member in members if callable(getattr(thing, member, None))]
        if not isinstance(thing, type):
            directive = f".. autofunction:: tailfield.{name}"
        else:
            directive = f".. autoclass:: tailfield.{name}()"
            directive += f"\n   :members: {', '.join(methods)}" * bool(methods)
        parts.append(f"```{{eval-rst}}\n{directive}\n```")
    return "\n\n".join(parts)


def commands(page):
    parts = []
    for name, command in typer.main.get_command(cli.build_app()).commands.items():
        arguments = [p for p in command.params if p.param_type_name == "argument"]
        usage = " ".join(["tailfield", name, *(p.metavar or p.name.upper() for p in arguments)])
        parts += [f"## {name}", f"    {usage} [OPTIONS]", plain(command.help)]
        rows = [row(p) for p in command.params if not p.hidden]
        parts.append("\n".join(["| option | meaning | default |", "|---|---|---|", *rows]))
    return "\n\n".join(parts)


def row(option):
    if option.param_type_name == "argument":
        words = option.metavar or option.name.upper()
    else:
        value = "" if option.is_flag else f" {option.metavar or option.name.upper()}"
        words = ", ".join([*option.opts, *option.secondary_opts]) + value
    cells = [f"`{words}`", plain(option.help), plain(default_of(option))]
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def default_of(option):
    if option.required:
        return "required"
    if isinstance(option.show_default, str):
        return option.show_default
    if isinstance(option.default, bool):
        return "on" if option.default else "off"
    return "" if option.default is None else option.default


def plain(text):
    return re.sub(r"([*<\[])", r"\\\1", " ".join(str(text).split()))


ADDITIONS = {"README": contents, "docs/python": docstrings, "docs/commands": commands}


def add_to_page(app, name, source):
    if name in ADDITIONS:
        source[0] += f"\n\n{ADDITIONS[name](source[0])}\n"


def write_index(app, error):
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_to_page)
    app.connect("build-finished", write_index)
