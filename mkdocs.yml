site_name: disfom
site_dir: build/site
use_directory_urls: false # so that its links also work from the disk
exclude_docs: site/
hooks: [docs/site/hooks.py]

nav:
  - Home: index.md
  - Which function: guide.md
  - Recipes: recipes.md
  - Use:
      - Operators and sets: prox.md
      - The paper's step: step.md
      - Least squares on a set: least-squares.md
      - minimize: minimize.md
      - Layers: layers.md
      - entmax: entmax.md
      - On a GPU: gpu.md
      - Torch optimisers: optimizers.md
      - scikit-learn and others: integrations.md
      - Cython, numba and C: compiled.md
      - Promises: promises.md
      - Platforms: platforms.md
      - Changelog: changelog.md
  - Methods:
      - The kernels: kernels.md
      - How Adaptive works: adaptive.md
      - The paper: paper.md
      - Architecture: architecture.md
  - Benchmarks:
      - Headline figures: speed.md
      - Operators: bench-operators.md
      - Polyhedra: bench-polyhedra.md
      - Least squares: bench-least-squares.md
      - Layers: bench-layers.md
      - Torch optimisers: bench-optimizers.md
      - minimize: bench-solve.md
      - Adaptive: bench-adaptive.md
      - scikit-learn: bench-estimators.md
      - The paper's subproblem: bench-subproblem.md
      - The dimension experiment: experiment.md
  # docs/site/hooks.py adds the reference, with a page for each module.

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            show_bases: false
            show_overloads: false
            show_root_heading: true
            show_source: false
