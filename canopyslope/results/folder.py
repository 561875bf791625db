"""A run's folder: the names of its files, its grid, and what each of its formats holds."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

from canopyslope.engine.ledger import RUN_RECORD, record_products, recorded
from canopyslope.errors import InputError
from canopyslope.grid import metres_per_unit, proj_crs
from canopyslope.io.storage.commit import Change, finish_commit, is_side_file, writing
from canopyslope.io.storage.folder import Folder, plain_json
from canopyslope.io.storage.output import Output, spare_inputs
from canopyslope.io.writers.parquet import read_arrays, read_points
from canopyslope.io.writers.zarr_store import open_maps

if TYPE_CHECKING:
    import pandas as pd
    from pyproj import CRS


def digest(content: Any) -> str | None:
    """What a derived file keeps of a JSON that it came from, to tell whether that has changed."""
    text = json.dumps(plain_json(content), sort_keys=True)
    return None if content is None else hashlib.sha256(text.encode()).hexdigest()[:32]


class RunFolder:
    """A finished run. A change to any of its files needs a new FORMAT_VERSION, and a reader of the old."""

    FORMAT_VERSION = 3

    SUMMARY = "summary.json"
    REPORT = "report.html"
    MAPS = "maps.zarr"
    GRID = "grid"  # from points; it has a record of its own, and so outlives the run
    TREES = "trees.parquet"
    BIOMASS = "biomass.tif"
    OVERVIEW = "extras/overview.npz"
    CLOSE_UP = "extras/close_up.npz"
    TREE_SAMPLE = "extras/tree_sample.parquet"
    DUPLICATE_TOPS = "extras/duplicate_tops.parquet"
    PLAIN_TREES = "extras/plain_trees.parquet"
    OF_TREES = (TREES, BIOMASS, CLOSE_UP, TREE_SAMPLE, DUPLICATE_TOPS, PLAIN_TREES)
    # What later commands add.
    VALIDATION, PLOTS = "validation.json", "plots.json"
    CALIBRATION, CALIBRATED = "calibration.json", "calibrated.tif"
    CALIBRATION_CELLS = "extras/calibration_cells.npz"
    STANDS_CSV, STANDS_GPKG, STANDS_VIEW = "stands.csv", "stands.gpkg", "extras/stands.json"

    _ADDED = (
        VALIDATION,
        PLOTS,
        CALIBRATION,
        CALIBRATED,
        CALIBRATION_CELLS,
        STANDS_CSV,
        STANDS_GPKG,
        STANDS_VIEW,
    )

    @staticmethod
    def cog(layer: str) -> str:
        return f"cog/{layer}.tif"

    def __init__(self, files: Folder, summary: dict[str, Any]) -> None:
        self.files, self.summary = files, summary
        #: The summary's digest when it was opened; None while the run is still being made.
        self._identity: str | None = None
        #: Of the moment when a command began: a run that is made again with the same summary has another.
        self._version: str | None = None
        #: The digests of what `added` has given since.
        self._read: dict[str, str | None] = {}
        self._change: _Addition | None = None
        self._title = summary.get("title")

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> RunFolder:
        files = Folder(path)
        finish_commit(files, RUN_RECORD)
        if not files.exists(cls.SUMMARY) and not (
            finish_commit(files, RUN_RECORD) or files.exists(cls.SUMMARY)
        ):
            if files.exists(RUN_RECORD):
                raise InputError(
                    f"The run in {files} is unfinished. Give the same command again, and it resumes."
                )
            raise InputError(
                f"{files} holds no run: it has no {cls.SUMMARY}. Give the output folder of a run."
            )
        try:
            summary = files.read_json(cls.SUMMARY)
            newer = summary["format_version"] > cls.FORMAT_VERSION
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{files / cls.SUMMARY} is not the summary of a run. Give the output folder of a run."
            ) from error
        if newer:
            raise InputError(
                f"The run in {files} has format {summary['format_version']}, and this canopyslope knows formats up "
                f"to {cls.FORMAT_VERSION}. Upgrade canopyslope."
            )
        run = cls(files, summary)
        run._identity, run._version = _identity(summary), files.version(cls.OVERVIEW)
        return run

    def afresh(self) -> RunFolder:
        """The same run for a command that begins now, and has read nothing yet."""
        run = RunFolder.open(self.files.url)
        if run._identity != self._identity:
            raise InputError(f"The run in {self} has been replaced since it was opened. Open it again.")
        self.summary |= {"title": run._title} if run._title != self._title else {}
        run.summary, self._title = self.summary, run._title
        return run

    @contextmanager
    def writing(
        self, inputs: Any = (), *, also: Output | None = None, dropping: Collection[str] = ()
    ) -> Iterator[Folder]:
        """A folder for drafts, which replace the run's files of the same names in one commit.

        It refuses if the run, or anything that `added` gave, has changed meanwhile, and if a draft would replace one
        of the `inputs`. The files in `dropping` go, and so does a report that is not drawn again.
        """
        if self._identity is None:  # the run itself holds the lock, and its summary will commit it
            yield self.files
            return
        is_outermost = self._change is None
        change = self._change = self._change or _Addition(self)
        change.inputs.append(inputs)
        change.dropped.update(dropping)
        try:
            with writing(change, *filter(None, [also])):
                yield change.drafts
        finally:
            if is_outermost:
                self._change, self._read = None, {}

    def require_unchanged(self) -> None:
        """Refuses if the run, or anything that `added` gave, has been written again since the command began."""
        summary = self._json(self.SUMMARY) or {}
        if (_identity(summary), self.files.version(self.OVERVIEW)) != (self._identity, self._version):
            raise InputError(
                f"The run in {self} was replaced meanwhile, so nothing was written. Start again."
            )
        for name, read in self._read.items():
            if digest(self._json(name)) != read:
                raise InputError(
                    f"Another command wrote {self.files / name} meanwhile, so nothing was written. Start again."
                )
        if summary.get("title") != self._title:  # `report --title` has been at work
            self.summary["title"] = self._title = summary.get("title")

    @property
    def own_files(self) -> list[str]:
        """The paths that no output may take, whether they exist yet or not."""
        names = [
            RUN_RECORD,
            self.SUMMARY,
            self.REPORT,
            self.MAPS,
            self.OVERVIEW,
            *self.OF_TREES,
            *self._ADDED,
        ]
        names += [*map(self.cog, self.summary["layers"]), f"{self.GRID}/dtm.tif", f"{self.GRID}/dsm.tif"]
        return [self.files.locate(name) for name in dict.fromkeys([*names, *recorded(self.files)])]

    def has(self, name: str) -> bool:
        return self._holding(name) is not None

    def __str__(self) -> str:
        return str(self.files)

    @cached_property
    def geobox(self) -> GeoBox:
        grid = self.summary["grid"]
        return GeoBox(tuple(grid["shape"]), Affine(*grid["transform"]), grid["crs"])

    @property
    def crs(self) -> CRS | None:
        return proj_crs(self.geobox)

    @property
    def has_trees(self) -> bool:
        return "trees" in self.summary["counts"]

    @property
    def tree_count(self) -> int:
        """The trees with an apex. The table has a row for each unresolved CHM top as well."""
        return int(self.summary["biomass"]["trees"])

    @property
    def has_plain_trees(self) -> bool:
        """Format 1 has no trees of the plain CHM, and so knows only the bias from heights."""
        return self.has_trees and self.summary["format_version"] >= 2

    @property
    def vector_layers(self) -> list[str]:
        has = {
            "trees": True,
            "crowns": "crown_id" in self.summary["layers"],
            "stands": self.has(self.STANDS_GPKG),
        }
        return [layer for layer in has if has[layer]]

    @property
    def has_uncertainty(self) -> bool:
        """Of its trees' heights, which formats 1 and 2 lack."""
        return self.has_trees and self.summary["format_version"] >= 3

    @property
    def warnings(self) -> list[str]:
        """What may make the result wrong. Format 1 does not tell these from its other notices."""
        return self.summary.get("warnings", [])

    @property
    def bias_percent(self) -> float | None:
        """Of the plain CHM's biomass. Format 1 knows only what the heights add."""
        return self.summary["biomass"]["plain_bias_percent" if self.has_plain_trees else "bias_percent"]

    def require_trees(self) -> None:
        if not self.has_trees:
            raise InputError(f"The run in {self} has no trees. Run it with a DSM and without --no-trees.")

    @cached_property
    def maps(self) -> xr.Dataset:
        if "zarr" in self.summary["settings"]["format"]:
            maps = open_maps(self.files / self.MAPS)
        else:
            cogs = [self.bands(self.cog(name)) for name in self.summary["layers"]]
            maps = xr.merge(cogs, compat="override", combine_attrs="drop_conflicts")
        for layer in maps.values():  # so that `regrid` can ask where it is empty
            layer.encoding["run"] = layer.data.name, self.files.url
        return maps

    @cached_property
    def biomass(self) -> xr.Dataset:
        self.require_trees()
        return self.bands(self.BIOMASS)

    def bands(self, name: str) -> xr.Dataset:
        """One of the folder's COGs, lazily."""
        from canopyslope.results.bands import open_bands

        return open_bands(self._holding(name) or self.files, name)

    def read_trees(
        self, bounds: Sequence[float] | None = None, columns: Sequence[str] | None = None
    ) -> pd.DataFrame:
        self.require_trees()
        return read_points(self.files, self.TREES, bounds, columns)

    def read_chm_tops(self, bounds: Sequence[float] | None = None) -> pd.DataFrame:
        """x, y, height and mean_slope of all tops of the plain CHM, those without a row of their own too."""
        import pandas as pd

        box = np.array([-np.inf, -np.inf, np.inf, np.inf] if bounds is None else bounds, float)
        # Rows are found by their apex, which may stand outside the box that holds their top.
        reach = self.summary["grid"]["crown_reach"] / metres_per_unit(self.geobox)
        names = {"x_chm": "x", "y_chm": "y", "height_chm": "height", "mean_slope": "mean_slope"}
        tops = self.read_trees(list(box + reach * np.array([-1, -1, 1, 1])), list(names)).rename(
            columns=names
        )
        tops = tops[tops["x"].between(*box[::2]) & tops["y"].between(*box[1::2])]
        duplicates = read_points(self.files, self.DUPLICATE_TOPS, bounds, list(names.values()))
        return pd.concat([tops, duplicates], ignore_index=True)

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        arrays = read_arrays(self._present(name), name)
        if name == self.OVERVIEW and "pieces" not in arrays:  # format 1 has one piece, and names none
            rows, cols = np.multiply(arrays["dtm"].shape, arrays["stride"])
            arrays["pieces"] = np.array([[0, rows, 0, cols]])
        return arrays

    def tree_sample(self, columns: list[str]) -> pd.DataFrame:
        return read_points(self._present(self.TREE_SAMPLE), self.TREE_SAMPLE, columns=columns)

    def added(self, name: str) -> dict[str, Any] | None:
        """The JSON that a later command, such as `validate`, wrote; None if it was not called.

        The stands' view says whether its estimates are of the present calibration (`calibrated`), or of another
        (`outdated`).
        """
        content = self._json(name)
        self._read.setdefault(name, digest(content))
        if name == self.STANDS_VIEW and content:
            if "calibration" in content:
                has_estimates = content["calibration"] is not None
                current = content["calibration"] == digest(self.added(self.CALIBRATION))
            else:  # format 2, whose flag each calibration lowered
                has_estimates = content["calibrated"] or any("ci_low" in row for row in content["table"])
                current = content["calibrated"] and not self._is_recalibrated()
            content |= {"calibrated": has_estimates and current, "outdated": has_estimates and not current}
        return content

    def _json(self, name: str) -> dict[str, Any] | None:
        try:
            return folder.read_json(name) if (folder := self._holding(name)) else None
        except ValueError as error:
            raise InputError(f"{self.files / name} is damaged. Remove it, or write it again.") from error

    def _is_recalibrated(self) -> bool:
        return not self.has(self.CALIBRATION) or self._holding(self.CALIBRATION) is not self.files

    def _holding(self, name: str) -> Folder | None:
        """A command that is writing sees its own drafts."""
        if self._change and self._change.is_open:
            if self._change.drafts.exists(name):
                return self._change.drafts
            if name in self._change.dropped:
                return None
        return self.files if self.files.exists(name) else None

    def _present(self, name: str) -> Folder:
        if (folder := self._holding(name)) is None:
            raise InputError(
                f"{self.files / name} is missing. Copy the run's whole folder, or run it again with --overwrite."
            )
        return folder


def _identity(summary: dict[str, Any]) -> str | None:
    return digest({key: value for key, value in summary.items() if key not in ("title", "date")})


class _Addition(Change):
    """What a later command writes into a finished run, under the run's own lock."""

    def __init__(self, run: RunFolder) -> None:
        super().__init__(run.files, RUN_RECORD)
        self._run, self.inputs, self.dropped = run, list[Any](), set[str]()

    def check(self) -> None:
        self._run.require_unchanged()

    def plan(self) -> tuple[list[str], set[str]]:
        run = self._run
        view = run._json(run.STANDS_VIEW) if self.drafts.exists(run.CALIBRATION) else None
        if view and "calibration" not in view:  # of format 2, which must now say that it came from another
            had_estimates = (run.added(run.STANDS_VIEW) or {})["outdated"]
            self.drafts.write_json(
                run.STANDS_VIEW, view | {"calibration": "earlier" if had_estimates else None}
            )
        names = self.drafts.products()
        dropped = self.dropped.intersection(recorded(self.folder)) | ({run.REPORT} if names else set())
        spare_inputs(self.folder, [*names, *dropped], self.inputs)
        own = [name for name in names if name not in (run.SUMMARY, run.REPORT) and not is_side_file(name)]
        names += [RUN_RECORD] * record_products(self.folder, self.drafts, own)
        # The first is never absent.
        return sorted(
            names, key=lambda name: (name not in (run.SUMMARY, RUN_RECORD), ".json" not in name)
        ), dropped
