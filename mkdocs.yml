site_name: distmc
strict: true
theme: readthedocs
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # An entry point's signature is set as it is imported.
            extensions: [docs/fence_examples.py]
            members_order: __all__
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - tutorial.md
  - For your kind of problem:
      - guides/simulator.md
      - guides/failure.md
      - guides/bayes.md
      - guides/cross-section.md
      - guides/option.md
  - Topics:
      - outputs.md
      - methods.md
      - error-bars.md
      - simulators.md
      - sweeps.md
      - clusters.md
      - pools.md
      - integrands.md
      - command.md
      - systems.md
  - Reference:
      - reference.md
      - formats.md
      - benchmarks.md
      - architecture.md
