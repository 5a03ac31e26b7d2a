"""How strongly the fields couple within each vertex's column."""

import numpy as np

from .system import System


def field_coupling(system: System) -> np.ndarray:
    """For each owned vertex, how far the loop through all fields outweighs their own equations.

    It is |det B / prod(diag B) - 1| at its largest over oscillations in time, with B the response
    of the column's fields. Neither units nor the scaling of the equations change it.
    """
    # The constant, then frequencies that double up to a period of four steps.
    frequencies = np.append(0, np.pi / 2 / 2.0 ** np.arange(system.levels.bit_length()))
    waves = np.exp(1j * np.outer([-1, 0, 1], frequencies))

    # Only the sensor term closes the loop; elsewhere the fields follow one from another.
    entries = system.sensor_entries
    is_own = entries.rows + system.vertices.start == entries.columns
    is_own &= ~system.fixed_vertices[entries.rows].any(axis=1)
    touched = entries.rows[is_own]
    weights = entries.values[is_own] * entries.profiles.max(axis=1)[entries.profile_numbers[is_own]]

    blocks = np.zeros((len(touched), len(frequencies), system.fields, system.fields), complex)
    in_space = [*(system.diagonals[touched, term.matrix] for term in system.terms), weights]
    for term, factor in zip(system.all_terms, in_space, strict=True):
        # The row with the largest diagonal is one that the ends of time have not cut short.
        in_time = term.bands[:, abs(term.bands[1]).argmax()] @ waves
        blocks[..., term.row, term.column] += np.outer(factor, in_time)
    own_equations = np.diagonal(blocks, axis1=2, axis2=3)
    coupling = np.zeros(system.vertices.owned)
    coupling[touched] = abs(np.linalg.det(blocks / own_equations[..., None]) - 1).max(axis=1)
    return coupling
