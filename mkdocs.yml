site_name: seirs_fast
site_description: Delayed epidemic models with pulse vaccination
site_dir: build/site
# The site works from a folder, and fetches nothing.
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # it would come from the web
extra_css: [site/style.css]
exclude_docs: site/*.py
hooks: [docs/site/hooks.py]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - Declare a model: declaring.md
      - Declare a model that reacts: reacting.md
      - Fit an outbreak: fitting.md
      - Find the cheapest campaign: campaigns.md
  - Guide:
      - Published models: models.md
      - Thresholds: thresholds.md
      - Orbits, bifurcations and chaos: long-run.md
      - Monte Carlo: monte-carlo.md
      - Command line and files: files.md
      - Accuracy: accuracy.md
      - Where the papers are wrong: corrections.md
      - Performance: performance.md
  - Reference: reference.md
  - For contributors:
      - Architecture: architecture.md
      - Numerics and limits: numerics.md
      - Outcomes and random histories: outcomes.md
      - File format: format.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight: { noclasses: true, pygments_style: friendly }
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # A model's signature and its list of parameters exist only once it is imported.
            force_inspection: true
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_", "^__call__$", "!^(compartments|counters|signed|infectious|transmission|scale_free)$"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_attribute_values: false
            separate_signature: true
