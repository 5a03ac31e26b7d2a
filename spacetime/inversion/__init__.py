"""The paper's all-at-once solve, the bound on the source, and the search for weights."""
