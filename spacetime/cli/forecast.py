"""spacetime forecast"""

from mpi4py import MPI

from ..case.file import files_named_by
from ..forecasting.marching import forecast
from ..problem.dates import Calendar, moment_text
from ..results.names import FORECAST_FILES
from ..results.ownership import inputs_in
from ..results.saved import load
from .command import Command, log


def run(command: Command) -> None:
    flags = command.arguments
    result = load(flags.result)
    inputs = (
        files_named_by(flags.case, MPI.COMM_WORLD) if flags.case else inputs_in(result.settings)
    )
    command.check_output(*FORECAST_FILES, inputs=inputs)
    found = forecast(
        result,  # type: ignore[arg-type]
        flags.until,
        source=flags.source,
        case=flags.case,
        samples=0 if flags.no_intervals else flags.samples,
        seed=flags.seed,
    )
    found.save(flags.out, plots=not flags.no_plots)
    calendar, step = Calendar.of(found.settings), found.times[1] - found.times[0]
    start, end = (moment_text(calendar, time, step) for time in found.times[[0, -1]])
    log.info(f"From {start} to {end}, assuming that {found.assumption}.")
    if found.no_band:
        log.info(f"There is no band: {found.no_band}.")
    log.info(f"Wrote {flags.out / 'forecast.csv'}")
