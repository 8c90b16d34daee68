site_name: xsep
theme:
  name: readthedocs
exclude_docs: "*.py"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            show_root_heading: true
            show_source: false
            heading_level: 3
markdown_extensions: [tables, fenced_code]
nav:
  - Tutorial: index.md
  - Choosing a method: choosing.md
  - The command: command.md
  - Input files: files.md
  - Output formats: formats.md
  - The data model: data-model.md
  - Pipelines: pipelines.md
  - Long recordings: long-recordings.md
  - Plots and the report: gallery.md
  - Methods:
      - The spatial model: methods/refine.md
      - intensity: methods/intensity.md
      - casa-eb: methods/casa-eb.md
      - binaural: methods/binaural.md
      - harmonic: methods/harmonic.md
      - ica-basis: methods/ica-basis.md
  - Benchmarks: benchmarks.md
  - API: api.md
  - Architecture: architecture.md
