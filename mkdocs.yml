site_name: canopyslope
site_description: Map and correct the slope error of LiDAR canopy height models, tree heights and biomass
use_directory_urls: false # so that the site also opens from a disk

theme:
  name: material
  font: false
  palette:
    primary: teal
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Start:
      - index.md
      - tutorial.md
  - Guides:
      - inputs.md
      - points.md
      - outputs.md
      - report.md
      - field.md
      - tonnes.md
      - predictors.md
      - clusters.md
  - Background:
      - methods.md
      - accuracy.md
      - performance.md
      - architecture.md
  - Reference:
      - reference.md
      - python.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true # some docstrings are made from the table of settings
            docstring_style: numpy
            docstring_options:
              warnings: false # the types stand in the signatures
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
