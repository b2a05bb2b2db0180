"""Build the site with: sphinx-build docs site."""

project = "sksi"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
autodoc_default_options = {
    "members": True,
    "exclude-members": "set_fit_request,set_score_request",
}
napoleon_use_ivar = True
html_theme_options = {"page_width": "1200px", "code_font_size": "0.8em"}
