"""A site's folder, whose loggers write a record bit by bit."""

import json
import shutil

import spacetime

GROWING = "readings.csv", "wind.csv"


class Site:
    def __init__(self, folder, lines):
        self.folder, self.lines, self.out = folder, dict(lines), folder / "out"
        self.case = folder / "case.toml"

    @classmethod
    def copy_of(cls, source, folder):
        shutil.copytree(source, folder, dirs_exist_ok=True)
        return cls(folder, lines_in(folder, ("ch4.csv", "wind.csv")))

    def write(self, minutes, kept=None):
        """The loggers may keep only so many of their latest rows."""
        for name, (titles, *rows) in self.lines.items():
            (self.folder / name).write_text(
                "".join([titles, *rows[:minutes][-(kept or minutes) :]])
            )

    def add_to_case(self, text):
        self.case.write_text(self.case.read_text() + text)

    def update(self, minutes=None, **options):
        if minutes:
            self.write(minutes)
        return spacetime.update_site(self.case, self.out, **{"plots": False} | options)

    def told(self, *kinds):
        lines = (self.out / "alerts.jsonl").read_text().splitlines()
        return [each for each in map(json.loads, lines) if not kinds or each["kind"] in kinds]

    @property
    def alerts(self):
        return [(each["kind"], each["id"], each["equipment"]) for each in self.told()]

    @property
    def states(self):
        return [each["state"] for each in self.told("watch")]

    @property
    def status(self):
        return json.loads((self.out / "report.json").read_text())["status"]


def lines_in(folder, names=GROWING):
    return {name: (folder / name).read_text().splitlines(keepends=True) for name in names}
