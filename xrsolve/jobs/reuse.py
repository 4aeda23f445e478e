"""`--reuse`: the earlier files of a job, the points that it takes from them whole, and what it says of that."""

import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import yaml

from xrsolve.calculation.checkpoints import is_final
from xrsolve.calculation.plan import Plan
from xrsolve.errors import InputError
from xrsolve.jobs.library import EarlierFile, JobLibrary
from xrsolve.jobs.options import Options
from xrsolve.jobs.outdated import is_as_in_earlier_releases
from xrsolve.jobs.point_names import POINT, PointNames
from xrsolve.results.codec import Tree, as_plain
from xrsolve.results.hdf5 import read_tree, reading
from xrsolve.results.loading import load_results, part_file, point_name
from xrsolve.results.types import Record, Result

OPENINGS = ("reused ", "--reuse")  # of the notes on reuse, which a point does not bring along into another file
# What users call the pieces of each stage. Those of any other go by the stage's name.
NOUNS = {
    POINT: ("point", "points"),
    "scf": ("SCF", "SCFs"),
    "scf orbitals": ("SCF", "SCFs"),
    "active spaces": ("active space", "active spaces"),
    "molecule": ("active space", "active spaces"),
    "integrals": ("set of integrals", "sets of integrals"),
    "ensemble": ("ensemble", "ensembles"),
    "dressing": ("dressing", "dressings"),
    "screening": ("screening", "screenings"),
    "model states": ("set of model states", "sets of model states"),
    "molecules": ("set of model states", "sets of model states"),
    "groups": ("group", "groups"),
    "increments": ("group", "groups"),
    "states": ("set of pair states", "sets of pair states"),
    "pairs": ("pair interaction", "pair interactions"),
    "counterpoise": ("counterpoise term", "counterpoise terms"),
    "correction": ("part of the correction", "parts of the correction"),
}


class Reuse:
    """The files that a job's `options` name for reuse. `replaced` is the one among them that is also its `output`."""

    def __init__(self, options: Options, output: Path | None, names: PointNames) -> None:
        self.files: list[EarlierFile] = []
        self.replaced: EarlierFile | None = None
        self._progress = options.progress
        self._names = names
        self._faults: dict[str, None] = {}  # in the order in which they were found
        self._told_faults: set[str] = set()
        self._used: set[Path] = set()
        self._without_pieces: set[Path] = set()  # the files of releases that kept none
        for real_path, path in {os.path.realpath(path): path for path in options.reused_files}.items():
            is_output = output is not None and real_path == os.path.realpath(output)
            exists = os.path.isfile(path)  # noqa: PTH113 (Path.is_file raises if a folder is closed)
            if is_output and (options.resume or not exists):
                continue  # a job finds the pieces of its own file anyway
            if not exists:
                raise InputError(f"--reuse: there is no file {path}")
            self.files.append(EarlierFile(path, self._faults.setdefault))
            if is_output:
                self.replaced = self.files[-1]
            if self.files[-1].is_readable:
                self._name_earlier_points(self.files[-1])

    def inherited(self) -> Iterator[Tree]:
        """The pieces and points of the file that the job is going to replace, each read when it is needed."""
        if self.replaced:
            yield from filter(None, map(self.replaced.get, self.replaced.pieces))

    def point(self, library: JobLibrary, plan: Plan) -> Record | None:
        """The record of the plan's point if an earlier file has it, with all its warnings."""
        name = self._names.of(plan) if self.files else None
        tree = library.take(name) if name else None
        if tree is None:
            return None
        result = Result.from_dict(json.loads(tree["summary"]))
        notes = [note for note in result.notes if not note.startswith(OPENINGS)]
        keys = plan.deck.keys
        return Record(replace(result, title=keys.title, variables=dict(keys.variables), notes=notes), tree)

    def notes(self, library: JobLibrary) -> list[str]:
        """The notes of the point that has just ended: what it took from each file, and what is wrong with those."""
        self.warn_of_faults()
        tally = library.tally()
        self._used |= tally.keys()
        return [*(f"reused {_in_words(counts)} from {path}" for path, counts in tally.items()), *self._faults]

    def warn_of_faults(self) -> None:
        """Warn once of each fault of the files."""
        for fault in self._faults:
            if fault not in self._told_faults:
                self._told_faults.add(fault)
                self._progress.warning(fault, {})

    def is_fault(self, note: str) -> bool:
        """Whether a note has been shown as a warning."""
        return note in self._faults

    def unused_notes(self) -> list[str]:
        """A note for each sound file from which nothing was taken."""
        causes = {
            True: "an earlier release wrote it, which kept no pieces, and none of its points is what this deck gives",
            False: "it has no sound copy of any work that this job needed",
        }
        return [
            f"reused nothing from {file.path}: {causes[file.path in self._without_pieces]}"
            for file in self.files
            if file.is_readable and file.path not in self._used
        ]

    def _name_earlier_points(self, file: EarlierFile) -> None:
        """Name those points of an earlier release's file that this one would compute again with the same numbers."""
        path, plan = file.pieces.path, self._names.plan
        try:
            with reading(path) as opened:
                version = int(opened.attrs["format_version"])
                if version > 3:
                    return
                self._without_pieces.add(file.path)
                if version < 3 or not is_as_in_earlier_releases(plan):  # the first formats lack some of today's fields
                    return
                resolved = yaml.safe_load(read_tree(opened["deck/resolved"]))
                earlier = load_results(path)
                if not _is_same_deck(earlier.identity, resolved, plan):
                    return
        except (InputError, yaml.YAMLError) as error:
            self._faults[f"--reuse leaves out {file.path}: {error}"] = None
            file.is_readable = False
            return
        for point in earlier:
            if is_final(point):
                entry = point_name(point.index)
                part = part_file(path, entry)
                file.pieces.enter(self._names.at(point.variables), part if part in file.pieces.parts else path, entry)


def _is_same_deck(identity: Tree, resolved: Tree, plan: Plan) -> bool:
    """Whether a file with this identity and resolved deck has the plan's deck, but for the variables' values."""

    def deciding(identity: Tree, resolved: Tree) -> Sequence[object]:
        return (
            {key: value for key, value in identity.items() if key not in ("variables", "scan")},
            [resolved.get(key) for key in ("basis", "fcidump", "integrals", "symmetry")],
            resolved["solver"]["adaptive"],
            [fragment["name"] for fragment in resolved["fragments"]],
        )

    return deciding(identity, resolved) == deciding(as_plain(plan.identity()), plan.resolved())


def _in_words(counts: Counter[str]) -> str:
    """The numbers of pieces of each stage as a phrase, such as "1 active space and 3 dressings"."""
    by_noun = Counter[tuple[str, str]]()
    for stage, count in counts.items():
        by_noun[NOUNS.get(stage, (f"piece of {stage}", f"pieces of {stage}"))] += count
    *first, last = (f"{count} {nouns[count > 1]}" for nouns, count in by_noun.items())
    return f"{', '.join(first)} and {last}" if first else last
