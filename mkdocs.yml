site_name: lrsccs
theme:
  name: readthedocs
nav:
  - index.md
  - guide.md
  - tables.md
  - video.md
  - mri.md
  - distributed.md
  - commands.md
  - formats.md
  - api.md
  - method.md
  - paper.md
  - benchmarks.md
  - architecture.md
validation:
  anchors: warn
  unrecognized_links: warn
