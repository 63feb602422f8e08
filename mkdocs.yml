site_name: gee-jax
strict: true
use_directory_urls: false  # So that the built pages open from a folder.
hooks: [experiments/manual/hooks.py]
not_in_nav: source/
extra_css: [site.css]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as in the repository's own view of a page.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Overview: index.md
  - Start:
      - tutorial.md
      - choosing.md
      - examples.md
      - migrating.md
  - Guides:
      - solving.md
      - events.md
      - stiff.md
      - batches.md
      - gradients.md
      - trust.md
      - command.md
  - Inside:
      - how-it-works.md
      - benchmarks.md
      - backends.md
      - methods.md
      - search.md
      - paper.md
      - architecture.md
  - reference.md
