project = "statsmodels_hdfe"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
# As parameters, several attributes may share one entry.
napoleon_custom_sections = [("Attributes", "params_style")]
myst_heading_anchors = 2
html_theme_options = {"page_width": "1100px"}
