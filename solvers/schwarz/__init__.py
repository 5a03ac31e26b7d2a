"""The paper's preconditioner: one- and two-level Schwarz on space-time subdomains."""
