"""The model of a site: its sources, instruments and errors, its search and its posterior."""
