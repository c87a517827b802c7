"""Sphinx's settings for the manual; `make docs` builds it."""

from torchepd import __version__

project = "torchepd"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_heading_anchors = 3
default_role = "code"  # so that backticks mean in docstrings what they mean in Markdown
highlight_language = "python"

autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_preserve_defaults = False
napoleon_use_ivar = True
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "torchepd"
html_show_copyright = False
html_copy_source = False
