site_name: voltvar
site_description: Choose inverter Volt/Var settings for a feeder, and test them in HELICS
use_directory_urls: false
strict: true
hooks: [docs/tools/hooks.py]
exclude_docs: /tools/
not_in_nav: /source/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false  # so that the site needs no network
  palette: {primary: blue grey, accent: deep orange}
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            show_root_heading: true
            show_source: false
            show_bases: false
            docstring_section_style: list

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - Your own feeder: own-feeder.md
      - Importing a model: importing.md
      - Load and PV data: profiles.md
      - Calibrate a model: calibrate.md
      - Inverter settings: inverters.md
      - Long studies: long-studies.md
      - Tune settings: tune.md
      - Regulators and taps: regulators.md
      - Learn from meters: feedback.md
      - Export settings: export.md
      - Hosting capacity: capacity.md
      - When the model is wrong: uncertainty.md
      - Read a report: report.md
      - Run a federation: federation.md
      - Join a transmission study: transmission.md
      - Connect a device: devices.md
      - Extend voltvar: extending.md
  - Reference:
      - Commands: commands.md
      - Scenario keys: scenario.md
      - Python API: api.md
      - File formats: file-formats.md
      - Result folders: results.md
      - HELICS interface: helics-interface.md
      - Changelog: changelog.md
      - Glossary: glossary.md
  - Explanation:
      - What to expect: headline.md
      - Method: method.md
      - Forecasts: forecasts.md
      - The band law: band-law.md
      - The paper's claims: paper-claims.md
      - Validation: validation.md
      - Architecture: architecture.md
      - Performance: performance.md
