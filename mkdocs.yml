site_name: jaxepi
site_description: Epidemics on dynamic contact networks, in Python and JAX
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
not_in_nav: source/
theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [site.css]
markdown_extensions:
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            inherited_members: true
            separate_signature: true
            line_length: 100
            filters: ["!^_", "^__getitem__$"]
            docstring_section_style: list
            docstring_options: {warnings: false}
nav:
  - Home: index.md
  - Start: [first-model.md, gallery.md, epimodel.md]
  - Build: [processes.md, networks.md, ties.md, data.md]
  - Run: [scenarios.md, calibration.md, forecasts.md, large-runs.md, compiling.md, command-line.md]
  - Trust: [methods.md, fitting.md, validation.md, performance.md]
  - Reference: [api.md, formats.md, architecture.md]
