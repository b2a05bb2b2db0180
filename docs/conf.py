"""Build the site with: sphinx-build docs site."""

project = "sksi"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "code"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
_ROUTED = "fit score predict predict_proba predict_log_proba decision_function transform"
_ROUTED += " score_samples inverse_transform"
autodoc_default_options = {
    "members": True,
    "exclude-members": ",".join(f"set_{name}_request" for name in _ROUTED.split()),
}
napoleon_use_ivar = True
# Wide enough for a printed result with its adjusted p-values.
html_theme_options = {"page_width": "1240px", "body_max_width": "none", "code_font_size": "0.8em"}
