project = "statsmodels_hdfe"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
myst_heading_anchors = 2
html_theme_options = {"page_width": "1100px"}
