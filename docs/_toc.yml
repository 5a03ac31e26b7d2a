root: index
subtrees:
  - caption: Start
    entries:
      - file: installation
      - file: gallery/index
        entries:
          - file: gallery/paper
          - file: gallery/river
          - file: gallery/aquifer
          - file: gallery/image
          - file: gallery/own_term
          - file: gallery/open_site
  - caption: For scientists
    entries:
      - file: tutorial
      - file: python-api
      - file: results
      - file: intervals
      - file: places
      - file: groundwater
      - file: solver-options
      - file: cluster
  - caption: For site engineers
    entries:
      - file: site-tutorial
      - file: outdoors
      - file: leaks
      - file: buildings
      - file: operations
  - caption: The method and its evidence
    entries:
      - file: method
      - file: model
      - file: field-data
      - file: experiments
      - file: convergence
      - file: performance
  - caption: Reference
    entries:
      - file: commands
      - file: case-file
      - file: tables
      - file: reference
      - file: glossary
      - file: architecture
