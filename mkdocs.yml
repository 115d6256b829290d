site_name: hmckit
site_description: Hamiltonian samplers for JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }
            filters: public
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false

validation:
  anchors: warn
