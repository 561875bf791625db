"""Which rows of an inventory count, and for how many trees: dead stems, repeated censuses and expansion factors."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from canopyslope.errors import InputError, log
from canopyslope.io.tables.column_names import GIRTH, split_unit
from canopyslope.io.tables.field import FieldTable, lines_of
from canopyslope.io.tables.quantities import ACRE

_SURELY_DEAD = r"dead(?! (?:top|branch|limb))|died|snag|mort[eoa]?s?|tot|totholz|abgestorben|muert[oa]"
_DEAD = re.compile(
    rf"(?<!not )\b({_SURELY_DEAD}|killed|fallen|downed|felled|cut|harvested|removed|stump|missing|gone|lost|sec|souche"
    r"|chablis|toc[oó]n|no longer)\b"
)
_CROWN_CLASSES = set("dciso")  # dominant, codominant, intermediate, and suppressed or overtopped
_ALIVE = re.compile(r"\b(a?live|living|healthy|viv[aoe]|vivante?|lebend)\b")
_YES, _NO = {"1", "true", "t", "yes", "y", "x"}, {"0", "false", "f", "no", "n"}
_FACTORS = {
    "trees an acre": "tpa|(?<![a-z])ac(?![a-z])|acre",
    "trees a hectare": "ha(?![a-z])|hectare|[ts]ph",
    "trees of its plot": "count|trees|frequency|tally",
}
_MATERIAL = 0.05  # of the basal area; the usual threshold of carbon audits
_SAME_PLOT = 0.8  # of its area in common; plots of one name need half as much


def diameters(field: FieldTable) -> pd.Series:
    """In metres, from girths where the table has those."""
    rows = field.rows.reindex(columns=["dbh", "girth"]).astype(float)
    words = split_unit(field.columns.get("dbh", ""))[0]
    if {"".join(words), *words} & set(GIRTH.split()):
        log.info(f"{field.name}: '{field.columns['dbh']}' is a girth, and is divided by π.")
        rows["dbh"] /= np.pi
    return rows["dbh"].fillna(rows["girth"] / np.pi)


def counted(field: FieldTable, stems: str) -> pd.Series:
    """Whether each stem counts. `stems` is "live", "all", or the values of the status that do, parted by commas."""
    status = field.rows.reindex(columns=["status"])["status"].astype("string").fillna("").str.lower()
    values, column = set(status) - {""}, field.columns.get("status", "")
    if stems not in ("live", "all"):
        wanted = {value.strip().lower() for value in stems.split(",")}
        if not wanted & set(status) or not column:
            held = (
                f"'{column}' holds {', '.join(sorted(values)[:8])}"
                if column
                else "it has no column of status"
            )
            raise InputError(
                f"No stem of {field.name} has the status {stems}: {held}. Give --stems live, all or some of its "
                "values, or name the column with --field-columns status=NAME."
            )
        return status.isin(wanted)
    if stems == "all":
        return pd.Series(True, status.index)
    if not column:
        _warn_of_unread_status(field)
    dead = _dead_values(values, "".join(split_unit(column)[0]))
    if is_dead := status.isin(dead).sum():
        log.info(
            f"{field.name}: {is_dead} stems are dead or gone by '{column}', and are left out. --stems all counts them."
        )
    rest = status[~status.isin(dead)].value_counts().index  # the commonest first
    rest = rest if "" in rest[:1] else rest.drop("", errors="ignore")
    if len(rest) > 1 and (unknown := [value for value in rest if value and not _ALIVE.search(value)]):
        # Other words are mostly of health, but a code may mean anything.
        is_code = min(map(len, unknown)) <= 2 and not {"c"} <= values <= _CROWN_CLASSES
        basal = diameters(field)[~status.isin(dead)] ** 2
        (log.warning if is_code and basal[status != rest[0]].sum() > _MATERIAL * basal.sum() else log.info)(
            f"{field.name}: stems whose '{column}' is {', '.join(unknown[:8])} all count. If some are dead, name the "
            f"living, as in --stems '{rest[0]}'; if none is, give --stems 'all'."
        )
    return ~status.isin(dead)


def _warn_of_unread_status(field: FieldTable) -> None:
    """Its column may have any name, such as `notes`."""
    for column, cells in field.own.select_dtypes(["object", "string", "category"]).items():
        words = cells.astype("string").str.lower().str.strip()
        if (dead := words.str.match(rf"(?:standing )?(?:{_SURELY_DEAD})\b", na=False)).any():
            log.warning(
                f"{field.name}: '{column}' says '{words[dead].iloc[0][:30]}' on {lines_of(dead)}, but those stems "
                f"count. Leave them out with --field-columns 'status={column}', or give --stems 'all'."
            )


def _dead_values(values: set[str], column: str) -> set[str]:
    if column == "statuscd":  # of the US Forest Inventory and Analysis
        return values - {"1"}
    if values <= _YES | _NO:
        says_alive, says_dead = re.search("live|living|vivant", column), re.search("dead|snag|mort", column)
        return set() if bool(says_alive) == bool(says_dead) else values & (_NO if says_alive else _YES)
    dead = {
        value for value in values if _DEAD.search(re.sub(r"[\W_]+", " ", value)) and not _ALIVE.search(value)
    }
    # A lone D may also be a dominant tree, which has codominants beside it.
    dead |= (
        values & {"ds", "df"} if "ls" in values else set()
    )  # dead standing and fallen, beside live standing
    return dead | (values & {"d", "m"} if values & {"a", "l"} and not values & {"b", "c"} else set())


def one_visit(plots: FieldTable, census: str | None) -> FieldTable:
    """A row for each plot, however often it was measured: that of one census, or else the mean of its visits."""
    rows, shapes = plots.rows, plots.rows.geometry.to_numpy()
    a, b = shapely.STRtree(shapes).query(shapes, "intersects")
    common = shapely.area(shapely.intersection(shapes[a], shapes[b])) / np.maximum(
        *shapely.area([shapes[a], shapes[b]])
    )
    same = common > _SAME_PLOT / np.where(rows["plot"].to_numpy()[a] == rows["plot"].to_numpy()[b], 2, 1)
    count, places = connected_components(coo_array((same[same], (a[same], b[same])), (len(rows),) * 2))
    if count == len(rows):
        return plots
    place = pd.Series(places, rows.index)
    if "target" not in rows and (
        "plot" not in plots.columns or (rows["plot"].groupby(place).nunique() == 1).all()
    ):
        return plots._replace(rows=rows[~place.duplicated()])  # its trees tell the censuses apart
    measured = rows.get("target", 0 * place) >= 0
    kept = measured & _of_census(
        plots, rows.reindex(columns=["census"])["census"].where(measured), place, census
    )
    if (again := place[kept].duplicated()).any():
        log.warning(
            f"{plots.name} has plots again in the same place on {lines_of(again)}. Each counts once, with the "
            f"{'mean' if 'target' in rows else 'first'} of its rows. If they are censuses, name their column with "
            "--plots-columns census=NAME."
        )
    if "target" in rows:
        rows = rows.assign(target=rows["target"].where(kept).groupby(place).transform("mean"))
    return plots._replace(rows=rows.loc[kept.groupby(place).idxmax()])


def one_census(field: FieldTable, trees: pd.DataFrame, census: str | None) -> pd.DataFrame:
    """Of trees with the `place` of their plot, those of one census in each."""
    place, labels = trees["place"], trees.reindex(columns=["census"])["census"]
    keys = [
        key for key in (["id"], ["x", "y"]) if set(key) <= set(trees) and trees[key].notna().all(axis=None)
    ]
    keys = [["place", *key, *(["stem"] if "stem" in trees else [])] for key in keys]
    # A plot whose one census ran into the next year has other trees in each.
    times = _times(labels).groupby(place)
    is_one = (
        (times.transform("min") > 1900) & (times.transform("max") - times.transform("min") == 1) & bool(keys)
    )
    for key in keys:
        is_one &= trees.duplicated(key).groupby(place).transform("mean") < 0.2
    trees = trees[_of_census(field, labels.mask(is_one), place, census)]
    if (again := _repeats(field, trees[trees["dbh"].notna()], keys)).any():
        log.warning(
            f"{field.name} seems to list stems more than once, on {lines_of(again)}, and each row counts. Remove "
            "the repeats, or name the column of their censuses with --field-columns census=NAME."
        )
    return trees


def _repeats(field: FieldTable, trees: pd.DataFrame, keys: list[list[str]]) -> pd.Series:
    """The rows that seem to be of a stem that an earlier row has. Each of the `keys` is columns that name a stem."""
    place = trees["place"]
    for key in keys:
        # The stems of one tree share its tag too, but not its diameter.
        groups = trees.sort_values("dbh", kind="stable").groupby(key, dropna=False)["dbh"]
        again = (
            (groups.diff() < 0.1 * trees["dbh"].reindex(groups.obj.index)) & (groups.transform("size") <= 8)
        ).sort_index()
        by_plot = again.groupby(place.sort_index().to_numpy())
        if (again := again & (by_plot.transform("mean") > 0.3) & (by_plot.transform("sum") >= 5)).any():
            return again
    lines = trees.index.get_level_values(0)
    content = pd.util.hash_pandas_object(
        pd.DataFrame(field.own).loc[lines].astype(str), index=False
    ).to_numpy()
    copies = place.groupby([place, content])
    again = copies.cumcount() > 0
    # A key may be the plot's centre; and two stems of a tree are alike in all now and then.
    if any(trees.duplicated(key).mean() < 0.6 for key in keys):
        return again & (again.groupby(place).transform("sum") >= 3)
    # Unnamed trees are often alike, but not all of a plot in pairs.
    in_pairs = (copies.transform("size") % 2 == 0).groupby(place).transform("all")
    return again & in_pairs & ((~again).groupby(place).transform("sum") >= 6)


def _of_census(table: FieldTable, labels: pd.Series, place: pd.Series, census: str | None) -> pd.Series:
    """Which rows are of their plot's census: the nearest to `census`, or else the last."""
    times = _times(labels)
    if not (repeated := int((times.groupby(place).nunique() > 1).sum())):
        return pd.Series(True, labels.index)
    column, held = table.columns["census"], labels.dropna()[~times.dropna().duplicated().to_numpy()]
    listed = ", ".join(
        sorted(
            f"{time:.0f}" if time > 1900 else label
            for label, time in zip(held, times.dropna().unique(), strict=True)
        )[-8:]
    )
    if census is None:
        wanted = times.max()
        log.warning(
            f"{table.name}: {repeated} plots have several censuses in '{column}' ({listed}), and the last of each is "
            "used. Choose the one nearest to the flight with --census, or give the role census=none."
        )
    elif (named := labels.str.casefold() == census.casefold()).any():
        wanted = times[named].iloc[0]
    elif not (wanted := _year(census)) > 1900 < times.min():
        raise InputError(f"{table.name} has no census {census}. Give --census one of {listed}.")
    gap = (times - wanted - 0.01).abs()  # of two that are as near, the later
    return (gap == gap.groupby(place).transform("min")) | gap.isna()


def _times(labels: pd.Series) -> pd.Series:
    """The year of each label, or else its rank, in which census 10 comes after census 9."""
    years = {label: _year(label) for label in labels.dropna().unique()}
    if np.isnan(list(years.values())).any():
        ranked = sorted(years, key=lambda label: re.sub(r"\d+", lambda number: number[0].zfill(9), label))
        years = {label: rank for rank, label in enumerate(ranked)}
    return labels.map(years).astype(float)


def _year(label: str) -> float:
    if re.fullmatch(r"[2-5]\d{4}", label):  # a spreadsheet's count of days
        return 1900 + (int(label) - 1) // 365.25
    if match := re.search(r"(?<!\d)((?:19|20)\d\d)(?:\d{4})?(?!\d)", label):
        return float(match[1])
    match = re.fullmatch(r"\d\d?[-/. ]\w{1,3}[-/. ](\d\d)", label)
    return (int(match[1]) + 30) % 100 + 1970.0 if match else np.nan


def per_hectare(field: FieldTable, trees: pd.DataFrame, hectares: Any) -> pd.Series:
    """How many trees on a hectare each row stands for. `hectares` is the area of each row's plot."""
    own = trees.reindex(columns=["expansion", "baf", "area", "radius"]).astype(float)
    whole = pd.Series(1 / hectares, trees.index)
    tallied, places = 10_000 / own["area"].fillna(np.pi * own["radius"] ** 2), trees["place"]
    if (tallied.groupby(places).nunique() > 1).any():  # else they may be subplots that tile the plot
        log.info(f"{field.name}: each tree counts for the size of the subplot that its row states.")
        tallied = tallied.fillna(whole)
    else:
        tallied = whole
    factor, column = own["expansion"].where(own["expansion"] >= 0), field.columns.get("expansion", "")
    if factor.isna().all():
        baf, is_imperial = own["baf"].where(own["baf"] > 0), own["baf"].median() >= 10
        if baf.notna().any():
            log.info(
                f"{field.name}: '{field.columns['baf']}' is taken to be in {'ft²/ac' if is_imperial else 'm²/ha'}."
            )
        return (baf * (0.3048**2 / ACRE if is_imperial else 1) / (np.pi / 4 * trees["dbh"] ** 2)).fillna(
            tallied
        )

    scales = {"trees a hectare": 1.0, "trees an acre": 1 / ACRE, "trees of its plot": tallied}
    words = re.sub("(?<=[a-z])(?=[A-Z])", " ", column).lower()
    # Where the name does not say: the largest trees are tallied on the whole plot, and there each stands for one.
    least = factor.where(factor > 0).groupby(places).transform("min")
    likeliest = min(scales, key=lambda name: abs(np.log((least * scales[name] / whole).median())))
    meaning = next((meaning for meaning, pattern in _FACTORS.items() if re.search(pattern, words)), likeliest)
    factor, counts = factor * scales[meaning], places.groupby(places).transform("size")
    is_even = (factor.groupby(places).nunique() <= 1).all()
    if is_even and counts.median() > 3 and 0.7 < (factor / whole / counts).median() < 1.4:
        log.info(
            f"{field.name}: '{column}' is each plot's stocking and no expansion factor, so it is not used."
        )
        return tallied
    log.info(f"{field.name}: each row stands for as many {meaning} as '{column}' says.")
    return factor.fillna(tallied)
