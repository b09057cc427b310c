"""The manual as a site: `make docs`."""

import logging
import sys
from pathlib import Path

import jaxcausal

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

for name in ("jax", "arviz"):
    logging.getLogger(name).setLevel(logging.WARNING)

project, release = "jaxcausal", jaxcausal.__version__
extensions = [
    *("myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"),
    *("run_examples", "mathml", "public_names"),
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
default_role = "code"
add_module_names = False  # the modules are private
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
highlight_language = "text"
smartquotes = False
html_theme, html_title = "furo", f"jaxcausal {release}"
html_math_renderer = "mathml"
html_show_copyright = False
html_static_path, html_css_files = ["static"], ["manual.css"]
