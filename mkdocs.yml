site_name: ctv-torch
site_description: Collaborative total variation for PyTorch
use_directory_urls: false  # So that the built pages also work from a folder.
theme:
  name: readthedocs
  navigation_depth: 3

nav:
  - Start: index.md
  - Restore files:
      - commands.md
      - files.md
      - large-images.md
  - Restore arrays:
      - denoising.md
      - noise.md
      - norms.md
      - regularizers.md
      - inverse-problems.md
      - mri-and-ct.md
      - decomposition.md
      - flows.md
      - manifolds.md
      - more-models.md
  - Build and train networks:
      - layers.md
      - gpus.md
      - own-parts.md
      - models.md
      - training.md
  - Use other libraries:
      - switching.md
      - integrations.md
  - Check the claims:
      - benchmarks.md
      - quality.md
  - API reference:
      - reference/functions.md
      - reference/nn.md
      - reference/operators.md
      - reference/geometry.md
      - reference/models.md
      - reference/io.md
      - reference/integrations.md
  - Contribute:
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "!^extra_repr$", "^__call__$"]
            inherited_members: true
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
