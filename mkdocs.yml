site_name: jaxmlmc
site_description: Multilevel estimation and optimization under uncertainty, in JAX
site_dir: build/site
use_directory_urls: false  # so that the built pages also open straight from the disk
strict: true

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # no requests to a font server
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # The source is read, not imported, so `jaxmlmc_models` goes by its folder's name, `models`.
          paths: [.]
          options:
            allow_inspection: false
            docstring_style: google
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start:
      - index.md
      - installing.md
      - tutorial.md
  - Tasks:
      - writing-a-model.md
      - statistics.md
      - results.md
      - methods.md
      - optimization.md
      - scaling.md
      - filtering.md
  - Applications:
      - models.md
      - windfarm.md
      - airfoil.md
      - command-line.md
  - Explanations:
      - multilevel.md
      - error-bars.md
      - optimizers.md
      - architecture.md
  - Measurements:
      - test-bed.md
      - optimizer-test-bed.md
      - calibration.md
      - tuning.md
      - method-costs.md
      - performance.md
  - Reference:
      - reference/estimation.md
      - reference/models-and-inputs.md
      - reference/statistics.md
      - reference/methods.md
      - reference/filtering.md
      - reference/ouu.md
      - reference/ready-made-models.md
      - reference/windfarm.md
      - reference/airfoil.md
      - files.md
      - stored-files.md
