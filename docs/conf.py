"""Sphinx settings for the manual."""

import click
from docutils import nodes
from docutils.parsers.rst import Directive
from sphinx.application import Sphinx

from aiida_mctheat import __version__
from aiida_mctheat.cli.main import main

project = "aiida-mctheat"
author = "The aiida-mctheat developers"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
html_show_copyright = False
html_theme_options = {"page_width": "1150px"}


def help_texts(group: click.Group, name: str) -> list[str]:
    """The `--help` of each command under a group."""
    texts = []
    for word, command in group.commands.items():
        if isinstance(command, click.Group):
            texts += help_texts(command, f"{name} {word}")
        elif not command.hidden:
            texts.append(command.get_help(click.Context(command, info_name=f"{name} {word}", terminal_width=110)))
    return texts


class CommandHelp(Directive):
    """The help of all commands."""

    def run(self) -> list[nodes.Node]:
        return [nodes.literal_block(text, text, language="text") for text in help_texts(main, "mctheat")]


def setup(app: Sphinx) -> None:
    """Add our directive."""
    app.add_directive("command-help", CommandHelp)
