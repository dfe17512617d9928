"""Read a catalogue's binaries in gbflow's units, and check their values.

Rows of a population synthesis code's table that are not binaries of today: COSMIC's, above all.
"""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from .. import waveform
from ..detectors.errors import ELLIPSE, OPTIONAL, POSITION
from ..physics import sky
from ..physics.quantities import INCLINATIONS, QUANTITIES
from ..physics.sky import SKY
from ..runtime.arrays import Binaries, Floats, Ints
from ..runtime.errors import InputError
from .columns import CatalogueOptions, Columns, Meaning
from .delimited import shown
from .sky_columns import SkyColumns
from .table_source import Chunk, TableSource
from .tables import Table


class SynthesisColumns:
    """Judges a table's chunks in order.

    Attributes:
        columns: Those that it needs as numbers.
        doubt: Once all chunks are judged, what to warn of, if anything.
    """

    def __init__(self, source: TableSource, columns: Columns) -> None:
        self._source = source
        found = {name: own[0] for name, own in columns.found.items() if len(own) == 1}
        names = ["eccentricity", "binary_number", "evolution_time", "binary_state"]
        if found.keys() & set(names[1:]):  # in other tables, an unused orbit of 0 may only be unknown
            names += ["separation", "period"]
        self._names = {name: found[name] for name in names if name in found}
        self.columns = list(self._names.values())
        self._first: tuple[Any, Any] | None = None
        self.doubt = ""

    def bound_rows(self, chunk: Chunk) -> dict[str, Any]:
        """By column, the rows in which it does not mark a pair that has merged or come apart."""
        values = {name: chunk.numbers[column] for name, column in self._names.items()}
        rules = {
            "eccentricity": lambda own: (own < 0) | (own >= 1),
            "binary_state": lambda own: own > 0,
            "separation": lambda own: own <= 0,
            "period": lambda own: own <= 0,
        }
        return {self._names[name]: ~rule(values[name]) for name, rule in rules.items() if name in values}

    def require_one_time(self, chunk: Chunk) -> None:
        """Refuse a history, which has each binary at several times, and doubt a table of formation."""
        if not (time_column := self._names.get("evolution_time")):
            return
        times = chunk.numbers[time_column]
        if number_column := self._names.get("binary_number"):
            self._first = self._first or (chunk.numbers[number_column], times)
            numbers, both = (
                np.append(*pair)
                for pair in zip(self._first, (chunk.numbers[number_column], times), strict=True)
            )
            order = np.argsort(numbers)
            is_repeat = (np.diff(numbers[order]) == 0) & (np.abs(np.diff(both[order])) > 0)
            if is_repeat.any():
                raise InputError(
                    f"{self._source.label} has {number_column} {numbers[order][is_repeat.argmax()]:.0f} at "
                    f"several values of {time_column}, like a history of each binary; keep each one's last "
                    "row or, if every row is a binary of its own, give --columns.binary_number=null"
                )
        if np.ptp(times) > 0 or self._source.label.endswith(":conv"):
            self.doubt = (
                f"its {time_column} looks like each binary's time of formation, but gbflow takes the orbits "
                "as today's and does not evolve them; if they are today's, give "
                "--columns.evolution_time=null"
            )


Wanted = tuple[tuple[str, ...], ...]
ECCENTRIC = 0.01
DISAGREEMENT = 0.02
_BEYOND_PI = 0.1
_PHASES = "polarization", "initial_phase", "reference_time"
MAY_HAVE_GAPS = "eccentricity", "snr", "confidence", *_PHASES, *(name for group in OPTIONAL for name in group)
_SKIP = "--skip_bad_rows (skip_bad_rows=True) leaves such rows out"


def is_cosine(values: Floats) -> bool:
    """Whether many would-be angles are dense up to ±1 and stop there."""
    sizes = np.abs(values)
    return bool(len(sizes) >= 20 and sizes.max() <= 1 and (sizes > 1 - np.ptp(sizes) / 20).sum() >= 5)


class Reader:
    """One table's binaries. The first arguments are those of `Columns`.

    The physical `convention` needs any sky positions. The paper's reads them only if `SKY` is wanted,
    and passes over any that it cannot use.

    Attributes:
        n_skipped: The bad rows that `chunks` has left out.
        sky_fault: Why it passed them over.
    """

    def __init__(
        self, source: TableSource, options: CatalogueOptions, wanted: Wanted, is_alone: bool, convention: str
    ) -> None:
        self.source = source
        self.options = options
        self.convention = convention
        self._is_alone = is_alone
        self.columns = Columns(source, options, tuple(group for group in wanted if group != SKY), is_alone)
        self.meanings = self.columns.meanings
        self.n_skipped = 0
        self.sky_fault = ""
        self._sky: SkyColumns | None = None
        # A strain already holds the response, so beside it a position is only a measurement of its own.
        self._is_measured = any(name.endswith("_error") for name in self.meanings) or POSITION in wanted
        if (convention == "physical" or SKY in wanted) and (
            "strain" not in self.meanings or self._is_measured
        ):
            with self._sky_errors():
                found = SkyColumns(source, options, self.columns, self._is_measured)
                self._sky = found if found.frame else None
                self.columns.doubts += found.doubts if convention == "physical" else []
        self._share_sky_unit()

    def _share_sky_unit(self) -> None:
        """An error on the sky that states no unit has that of the position."""
        angles = [m for name, m in (self._sky.meanings if self._sky else {}).items() if QUANTITIES[name].unit]
        for name in self.meanings.keys() & {POSITION[2], ELLIPSE[0]} if angles else ():
            if self.meanings[name].origin == "assumed" and angles[-1].factor != 1:
                self.meanings[name] = replace(
                    angles[-1], column=self.meanings[name].column, origin="its value's"
                )

    def also(self, wanted: Wanted) -> "Reader":
        """A reader of the same table that wants these groups. It warns of what this one did not."""
        reader = Reader(self.source, self.options, wanted, self._is_alone, self.convention)
        for doubt in dict.fromkeys(reader.columns.doubts):
            if doubt not in self.columns.doubts:
                reader.warn(doubt)
        return reader

    @contextmanager
    def _sky_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            if self.convention == "physical":
                raise
            self.sky_fault = str(error)
            self._sky = None

    @property
    def sky_meanings(self) -> dict[str, Meaning]:
        """Those that its own convention uses."""
        return self._sky.meanings if self._sky and self.convention == "physical" else {}

    def has(self, quantity: str) -> bool:
        return quantity in self.columns.found

    def warn(self, message: str) -> None:
        warnings.warn(f"{self.source.label}: {message}", stacklevel=3)

    def describe(self) -> dict[str, Any]:
        """What was understood."""
        columns = {
            name: {"column": m.column, "unit": m.unit, "unit_from": m.origin}
            for name, m in (self.meanings | self.sky_meanings).items()
        }
        return {
            "source": self.source.label,
            "format": self.source.format,
            "columns": columns,
            "unused": [
                name for name in self.columns.unused if name not in {c["column"] for c in columns.values()}
            ],
            "sky": self._sky and self._sky.frame,
            "sky_columns": {m.column: m.unit for m in self._sky.meanings.values()} if self._sky else {},
            "n_skipped": self.n_skipped,
        }

    def signal(self, binaries: Binaries, response: sky.SkyResponse | None = None) -> tuple[Any, Any]:
        """The frequency in Hz and the strain of binaries that `chunks` gave.

        In the physical convention, the strain includes a detector's sky `response` if one is given.
        """
        own = {name: binaries[name] for name in (*self.columns.signal, *SKY) if name in binaries}
        strain = response.strain(own) if response and self.convention == "physical" else waveform.strain(own)
        return waveform.frequency(own), strain

    def chunks(self) -> Iterator[tuple[Table, Chunk]]:
        """Each chunk, with a table of its checked quantities. Those of `MAY_HAVE_GAPS` may hold NaN."""
        label = self.source.label
        tally: Counter[str] = Counter()
        first_skipped = 0
        self.n_skipped = 0
        names = [*(m.column for m in self.meanings.values()), *(self._sky.columns if self._sky else ())]
        synthesis = SynthesisColumns(self.source, self.columns)
        for number, whole in enumerate(self.source.chunks(list(dict.fromkeys(names + synthesis.columns)))):
            chunk = whole
            synthesis.require_one_time(whole)
            if (kept := self._good_rows(whole, synthesis.bound_rows(whole))) is not None:
                chunk = whole.only(kept)
                first_skipped = first_skipped or int(np.setdiff1d(whole.places, chunk.places)[0])
                self.n_skipped += len(whole.places) - len(kept)
            if not len(chunk.places):
                continue
            binaries = {name: self._checked(name, chunk, not tally["rows"]) for name in self.meanings}
            if self._is_measured:
                self._require_blank_gaps(chunk, names)
            if not number:
                self._compare_spare_columns(binaries, chunk.places)
            tally["rows"] += len(chunk.places)
            with self._sky_errors():
                self._require_blank_gaps(chunk, self._sky.columns if self._sky else [])
                binaries |= self._sky.read(chunk, binaries.get("polarization")) if self._sky else {}
            if self.sky_meanings:
                tally["lost"] += int(np.count_nonzero(np.isnan(binaries[SKY[1]])))
            if "eccentricity" in binaries:
                tally["eccentric"] += int(np.count_nonzero(binaries["eccentricity"] > ECCENTRIC))
                tally["unknown"] += int(np.count_nonzero(np.isnan(binaries["eccentricity"])))
            yield Table(label, binaries, chunk.places, self.source.place), chunk

        if synthesis.doubt:
            self.warn(synthesis.doubt)
        if self.n_skipped and not tally["rows"]:
            raise InputError(f"{label}: in every row, a needed value is missing or not positive")
        if self.n_skipped:
            self.warn(
                f"left out {self.n_skipped:,} rows in which a needed value is missing or not positive, "
                "or the pair is not bound, "
                f"the first on {self.source.place} {first_skipped}"
            )
        if tally["lost"] and not self._is_measured:
            self.warn(
                f"{tally['lost']:,} of {tally['rows']:,} binaries have no sky position, "
                "and get the mean response"
            )
        for key, having in (
            ("eccentric", f"an eccentricity above {ECCENTRIC}"),
            ("unknown", "no eccentricity"),
        ):
            if tally[key]:
                self.warn(
                    f"{tally[key]:,} of {tally['rows']:,} binaries have {having}, and are treated as circular"
                )

    def _good_rows(self, chunk: Chunk, bound: dict[str, Any]) -> Ints | None:
        """None if all are good. A value that is too large points to a wrong unit, and is not judged here."""
        good = None
        for name, meaning in self.meanings.items():
            values = chunk.numbers[meaning.column]
            least = 0 if QUANTITIES[name].allowed[0] == 0 else -np.inf
            if name in MAY_HAVE_GAPS or least < values.min() <= values.max() < np.inf:
                continue
            own = (values > least) & (values < np.inf)
            if not self.options.skip_bad_rows:
                raise InputError(self._about_bad_row(chunk, meaning.column, own))
            good = own if good is None else good & own
        for column, own in bound.items():
            if not own.all():
                if not self.options.skip_bad_rows:
                    table = Table(self.source.label, chunk.numbers, chunk.places, self.source.place)
                    table.require(own, column, f"that marks a pair which has merged or come apart; {_SKIP}")
                good = own if good is None else good & own
        return None if good is None else np.flatnonzero(good)

    def _require_blank_gaps(self, chunk: Chunk, columns: list[str]) -> None:
        """A number that cannot be read must not pass for a gap."""
        for column in columns:
            gaps = np.flatnonzero(np.isnan(chunk.numbers[column]))
            for row, cell in zip(
                gaps, np.asarray(chunk.cells(column))[gaps] if len(gaps) else (), strict=True
            ):
                if isinstance(cell, str) and any(map(str.isdigit, cell)) and not cell.startswith("#"):
                    raise InputError(
                        f"{self.source.label}, {self.source.place} {chunk.places[row]}: {column} is "
                        f"{shown(cell)}, but must be a number or blank"
                    )

    def _about_bad_row(self, chunk: Chunk, column: str, good: Any) -> str:
        row = int(good.argmin())
        value = chunk.numbers[column][row]
        cell = chunk.take(np.array([row]))[column][0]
        is_finite = np.isfinite(value)
        held = shown(cell) if isinstance(cell, str) and not is_finite else f"{value:.9g}"
        others = f" (and {(~good).sum() - 1:,} more near it)" if (~good).sum() > 1 else ""
        hint = "is it a logarithm?" if (chunk.numbers[column] < 0).all() and len(good) > 1 else _SKIP
        return (
            f"{self.source.label}, {self.source.place} {chunk.places[row]}: {column} is {held}, "
            f"but must be {'above 0' if is_finite else 'a finite number'}{others}; {hint}"
        )

    def _checked(self, name: str, chunk: Chunk, is_first: bool) -> Floats:
        meaning = self.meanings[name]
        quantity = QUANTITIES[name]
        values = chunk.numbers[meaning.column]
        values = values * meaning.factor if meaning.factor != 1 else values
        low, high = quantity.allowed
        hint = f"give its unit with --units.{name}=UNIT" if quantity.unit else "is it scaled?"
        if name in MAY_HAVE_GAPS:
            values = np.where(np.isfinite(values), values, np.nan)
        elif not low < values.min() <= values.max() < high:
            as_given = Table(self.source.label, chunk.numbers, chunk.places, self.source.place)
            as_given.require(
                values > low, meaning.column, f"must be above {round(low / meaning.factor, 3) + 0:g}"
            )
            as_given.require(
                values < high, meaning.column, f"must be below {high / meaning.factor:.4g}; {hint}"
            )
        if is_first and name == "inclination" and np.mean(np.abs(values) > 1.001 * np.pi) > _BEYOND_PI:
            self.warn(
                f"column {meaning.column!r} is taken as the inclination, but it runs past π like a phase; "
                "check the columns' names and order"
            )
        if is_first and meaning.origin != "given":
            self._require_usual(name, meaning, values[~np.isnan(values)], hint)
        return values

    def _require_usual(self, name: str, meaning: Meaning, values: Floats, hint: str) -> None:
        subject = f"{self.source.label}: column {meaning.column!r}"
        if name == "inclination" and len(values) >= 20 and -1 <= values.min() < 0 < values.max() <= 1:
            raise InputError(
                f"{subject} lies between -1 and 1, like a cosine; "
                f"give --columns.cos_inclination={meaning.column}, or --units.inclination=rad"
            )
        if name == "inclination" and is_cosine(values):
            self.warn(
                f"column {meaning.column!r} is taken as an angle, but its values end at 1, like a cosine's; "
                f"give --columns.cos_inclination={meaning.column}, or --units.inclination=rad"
            )
        low, high = QUANTITIES[name].usual
        if len(values) and not low <= (typical := np.quantile(values, 0.9)) <= high:
            raise InputError(
                f"{subject} reaches {typical / meaning.factor:.3g}, which is implausible for a Galactic "
                f"binary's {name}{meaning.unit and ' in '}{meaning.unit}; {hint}"
            )

    def _compare_spare_columns(self, binaries: Binaries, places: Ints) -> None:
        """Where other columns also give the frequency or the strain, warn if they give another."""
        for route, kind in self.columns.spare_routes:
            try:
                meanings = {name: self.columns.meaning(name) for name in route}
                spare = next(self.source.chunks([meaning.column for meaning in meanings.values()]))
            except InputError:
                continue  # a column that is not needed may be unreadable
            used = dict(zip(("frequency", "strain"), self.signal(binaries), strict=True))
            rows = np.searchsorted(spare.places, places)
            other = {name: spare.numbers[m.column][rows] * m.factor for name, m in meanings.items()}
            if kind == "strain":
                other |= {name: binaries[name] for name in self.columns.signal if name in INCLINATIONS}
                other["frequency"] = used["frequency"]
            with np.errstate(all="ignore"):
                ratios = getattr(waveform, kind)(other) / used[kind]
            ratios = ratios[np.isfinite(ratios)]
            if len(ratios) and abs((ratio := np.median(ratios)) - 1) > DISAGREEMENT:
                names = ", ".join(meaning.column for meaning in meanings.values())
                self.warn(f"{names} would give {ratio:.3g} times the {kind} that is used")
