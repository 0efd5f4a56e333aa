site_name: torch_randnla
strict: true

theme:
  name: readthedocs

nav:
  - index.md
  - Walk-throughs:
      - walkthrough_instability.md
      - walkthrough_adamw.md
      - walkthrough_attribution.md
  - curvature.md
  - monitor.md
  - gradients.md
  - estimators.md
  - input_traces.md
  - optimizers.md
  - sketches.md
  - solvers.md
  - lowrank.md
  - kernels.md
  - operators.md
  - distributed.md
  - devices.md
  - benchmarks.md
  - limits.md
  - derivation.md
  - migrating.md
  - architecture.md
  - reference.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!extra_(repr|state)$"]
            docstring_section_style: list
            # The docstrings describe related arguments together, as in "rtol, atol: ...".
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
