"""Figures, pages, tables and ParaView's series, made from a stored result alone."""
