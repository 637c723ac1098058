site_name: botorch_qhsri
site_dir: build/manual
use_directory_urls: false # so that it can be read from the disk
strict: true
hooks: [scripts/manual.py]
theme:
  name: readthedocs
  highlightjs: false # which would come from another site
extra_css: [manual.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
  - Tasks:
      - Use it in a BoTorch loop: drop-in.md
      - Calibrate a simulator: calibration.md
      - Run an executable or a lab: studies.md
      - Run Python on many workers: campaigns.md
      - Deal with noise: noise.md
      - Use it in Ax: ax.md
      - Use it in Optuna and others: adapters.md
      - Compare it on your problem: compare.md
      - Troubleshooting: troubleshooting.md
  - Method and evidence:
      - The method: method.md
      - Models: models.md
      - Scoreboard: scoreboard.md
      - Benchmarks and the paper: benchmarks.md
      - Speed: speed.md
  - Reference:
      - API: api.md
      - The journal: journal.md
      - Examples: examples.md
      - Changelog: CHANGELOG.md
      - Contributing: CONTRIBUTING.md
