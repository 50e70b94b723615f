site_name: torchchan
site_description: Tracking of time-varying OFDM channels in PyTorch
strict: true
use_directory_urls: false  # so that the site also reads from a folder, with no server
hooks: [scripts/site_hooks.py]
extra_css: [assets/manual.css]
exclude_docs: figures.yaml
watch: [torchchan, README.md, CONTRIBUTING.md]

# A page that is not listed here is added under "More".
nav:
  - Overview: index.md
  - tutorial.md
  - Choosing a tracker: api.md
  - Trackers:
      - tracker.md
      - hybrid.md
      - ici.md
      - equations.md
      - filters.md
      - speed.md
  - Guides:
      - data.md
      - captures.md
      - link.md
      - evaluate.md
      - training.md
      - sionna.md
      - clusters.md
  - Papers:
      - papers/index.md
      - Ashour and El-Keyi: papers/ashour.md
      - Ramesh and Vaidehi: papers/ramesh.md
      - Banelli and Rugini: papers/banelli.md
      - Ye: papers/ye.md
      - Balaga: papers/balaga.md
  - Reference:
      - reference/torchchan.md
      - reference/trackers.md
      - reference/learned.md
      - reference/filters.md
      - reference/ofdm.md
      - reference/channels.md
      - reference/recordings.md
      - reference/standards.md
      - reference/sionna.md
      - reference/experiments.md
  - contributing.md
  - licence.md

validation:
  links: {anchors: warn, unrecognized_links: warn}

theme:
  name: material
  font: false  # The default fonts come from another host.
  features: [navigation.sections, navigation.footer, content.code.copy, toc.follow]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, block_syntax: [dollar], inline_syntax: [dollar]}
  - toc:
      permalink: true
      toc_depth: 3
      # GitHub's anchors, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false}
            extensions: [scripts/site_hooks.py]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            members_order: __all__
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true
