"""The tiles that a STAC catalog, item collection or item lists. A virtual point cloud is an item collection.

Only links and assets are read, and no schema is fetched. pystac would add a dependency and save no code, since its
reading would have to be replaced to retry and to keep signed queries.
"""

from __future__ import annotations

import json
import os
import re
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from fnmatch import fnmatchcase
from typing import Any, NamedTuple
from urllib.parse import unquote, urljoin, urlsplit

from canopyslope.errors import InputError, log, redact
from canopyslope.io.storage.archives import open_local
from canopyslope.io.storage.folder import without_file_scheme
from canopyslope.io.storage.network import file_system, is_url, is_web, reaching, remote_bytes, sibling

Json = dict[str, Any]

_NAME = re.compile(r"(?i)(.*\.(?:json|geojson|vpc)(?:\?[^#]*)?)(?:#(.+))?")
_MEDIA_TYPES = {".tif": "tiff", ".laz": "vnd.las", ".jp2": "jp2"}
_SIDE_ROLES = {"thumbnail", "overview", "metadata"}
_CRS_KEYS = ("proj:wkt2", "proj:projjson", "proj:code", "proj:epsg")
_REQUESTS_AT_ONCE = 16


class Footprint(NamedTuple):
    """Where a catalog says that a tile lies."""

    #: Points of its outline, as (x, y).
    outline: list[tuple[float, float]]
    #: Whether those are longitudes and latitudes, and not in the tile's own CRS.
    in_degrees: bool
    #: The tile's own CRS in any form that PROJ reads, if it is stated.
    crs: str | None


class _Item(NamedTuple):
    content: Json
    #: The file or URL that it was read from.
    location: str


def split_catalog(source: str) -> tuple[str, str | None] | None:
    """The catalog and the asset of `catalog.json#asset`; None if the source is no catalog."""
    if found := _NAME.fullmatch(source):
        return None if is_web(source) and "." not in urlsplit(source).path else (found[1], found[2])
    address, _, asset = source.partition("#")
    if is_web(address) and not re.search(r"\.\w{2,4}/?$|\.zarr/", urlsplit(address).path):
        fs, path = file_system(address)  # an API's addresses have no suffix
        if reaching(address, lambda: fs.cat_file(path, start=0, end=64)).lstrip().startswith(b"{"):
            return address, asset or None
    return None


def listed_tiles(
    catalog: str, asset: str | None, endings: tuple[str, ...], option: str
) -> dict[str, Footprint | None]:
    """The path or URL of each item's asset, with its footprint. `asset` is a name, or a pattern of names."""
    name = redact(catalog)
    try:
        if not (items := list(_items(catalog if is_url(catalog) else os.path.abspath(catalog)))):
            raise InputError(
                f"{name} of {option} lists no STAC items. Give a catalog of tiles, or the tiles."
            )
        chosen = _chosen_assets(items, asset, endings, name, option)
        return {_address(item, entry["href"]): _footprint(item.content, entry) for item, entry in chosen}
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise InputError(
            f"{name} of {option} is no valid STAC ({type(error).__name__}: {redact(error)}). Make it again, or give "
            "the tiles."
        ) from None


def _read(location: str) -> Json:
    try:
        if is_url(location):
            return json.loads(remote_bytes(location))
        with open_local(location) as file:
            return json.load(file)
    except OSError as error:
        raise InputError(f"Cannot open {location}: {error.strerror}. Check the path.") from None
    except (json.JSONDecodeError, UnicodeError) as error:
        raise InputError(f"{redact(location)} is truncated, or no JSON ({error}). Fetch it again.") from None


def _items(root: str) -> Iterator[_Item]:
    """All items below the root, each document once however often it is linked."""
    seen, waiting = {root}, [root]
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        while waiting:
            documents, waiting = list(map(_Item, pool.map(_read, waiting), waiting)), []
            for document in documents:
                features = document.content.get("features", [document.content])
                items = (one for one in features if one.get("type") == "Feature" and one.get("assets"))
                yield from (_Item(item, document.location) for item in items)
                waiting += [link for link in dict.fromkeys(_links_down(document)) if link not in seen]
                seen.update(waiting)


def _links_down(document: _Item) -> Iterator[str]:
    links, kind = document.content.get("links") or [], document.content.get("type")
    wanted = {"Feature": set[str](), "FeatureCollection": {"next"}}.get(kind or "", {"child", "item"})
    if "item" in wanted and not any(link.get("rel") in wanted for link in links):
        wanted = {"items"}  # an API's pages
    for link in links:
        if link.get("rel") not in wanted or "html" in (link.get("type") or ""):
            continue
        is_saved = is_url(link["href"]) and not is_url(document.location)
        if link["rel"] == "next" and (is_saved or link.get("method", "GET") != "GET"):
            log.warning(
                "%s is one page of a search. The tiles of the others are not read.", redact(document.location)
            )
        else:
            yield _resolved(document.location, link["href"])


def _resolved(base: str, href: str) -> str:
    """Where a link leads from the document at `base`."""
    if not is_url(base):
        if is_url(href := without_file_scheme(href)):
            return href
        spellings = href, unquote(href), href.replace("\\", "/")
        paths = [os.path.normpath(os.path.join(os.path.dirname(base), path)) for path in spellings]
        return next(filter(os.path.exists, paths), paths[0])
    if urlsplit(href).scheme:
        # A stranger's catalog must not have this machine's files read.
        if not re.match(rf"(?i)(https?|s3|gs|gcs|az|abfss?|{re.escape(urlsplit(base).scheme)})://", href):
            raise InputError(
                f"{redact(base)} links to {redact(href)}, which is not on a server. Correct the link."
            )
        return href
    if is_web(base) and ("?" in href or href.startswith("/")):
        return urljoin(base, href)
    return sibling(base, href if is_web(base) else unquote(href))


def _address(item: _Item, href: str) -> str:
    """Of an asset. An item that was saved from a server still says where it came from."""
    address = _resolved(item.location, href)
    home = next((link["href"] for link in item.content.get("links") or [] if link.get("rel") == "self"), "")
    if is_url(home) and not is_url(href) and redact(home) != redact(item.location):
        is_page = is_web(item.location) and not _NAME.fullmatch(item.location)
        if is_page or not (is_url(address) or os.path.exists(address)):
            return _resolved(without_file_scheme(home), href)
    return address


def _chosen_assets(
    items: list[_Item], asset: str | None, endings: tuple[str, ...], name: str, option: str
) -> list[tuple[_Item, Json]]:
    """Those that are named; else those called as the option is; else each item's only one of the right kind."""
    every = [(n, key, entry) for n, item in enumerate(items) for key, entry in item.content["assets"].items()]
    if asset is not None:
        found = [one for one in every if one[1] == asset or fnmatchcase(one[1].lower(), asset.lower())]
    else:
        found = [one for one in every if _is_of_kind(one[2], endings)]
        found = [one for one in found if one[1].lower() == option.lstrip("-")] or found
        with_data = {n for n, _, entry in found if "data" in (entry.get("roles") or [])}
        found = [one for one in found if one[0] not in with_data or "data" in (one[2].get("roles") or [])]
    keys = Counter(key for _, key, _ in found)
    if not found:
        lacking = f"asset {asset}" if asset else f"{', '.join(endings)} file"
        listing = _listing([key for _, key, _ in every])
        raise InputError(f"{name} of {option} lists no {lacking}. Its assets: {listing}.")
    # Some portals name each asset after its file, so that no name comes twice.
    if asset is None and (len({n for n, _, _ in found}) < len(found) or 1 < len(keys) < len(found)):
        raise InputError(
            f"The items of {name} have the assets {_listing(list(keys))}. "
            f"Name the one for {option}, as in '{name}#{found[0][1]}'; * stands for any letters."
        )
    return [(items[n], entry) for n, _, entry in found]


def _is_of_kind(entry: Json, endings: tuple[str, ...]) -> bool:
    media = [word for ending, word in _MEDIA_TYPES.items() if ending in endings]
    endings += (".zip", "ept.json") if ".laz" in endings else (".zip",)
    path, roles = entry["href"].partition("?")[0].rstrip("/").lower(), set(entry.get("roles") or [])
    fits = path.endswith(endings) or any(word in (entry.get("type") or "") for word in media)
    return fits and ("data" in roles or not roles & _SIDE_ROLES)


def _listing(keys: list[str], most: int = 12) -> str:
    keys = list(dict.fromkeys(keys))
    return ", ".join(keys[:most]) + (f" and {len(keys) - most:,} more" if len(keys) > most else "")


def _footprint(item: Json, asset: Json) -> Footprint | None:
    """By the projection extension, which is exact; or else by the item's geometry or box."""
    facts = {**(item.get("properties") or {}), **asset}
    own = asset if any(key in asset for key in _CRS_KEYS) else facts
    stated = next((own[key] for key in _CRS_KEYS if own.get(key)), None)
    crs = (
        json.dumps(stated)
        if isinstance(stated, dict)
        else f"EPSG:{stated}"
        if str(stated).isdigit()
        else stated
    )
    if facts.get("proj:transform") and facts.get("proj:shape"):
        (a, b, c, d, e, f), (rows, cols) = facts["proj:transform"][:6], facts["proj:shape"]
        outline = [(a * col + b * row + c, d * col + e * row + f) for col in (0, cols) for row in (0, rows)]
    else:
        outline = _corners(facts.get("proj:bbox")) or _vertices(facts.get("proj:geometry"))
    degrees = _vertices(item.get("geometry")) or _corners(item.get("bbox"))
    # Tools that know no CRS for a file write its own coordinates in place of degrees.
    if degrees and not (outline and crs) and all(abs(x) <= 360 and abs(y) <= 90 for x, y in degrees):
        return Footprint(degrees, True, crs) if len(set(degrees)) > 2 else None
    return Footprint(outline or degrees, False, crs) if outline or degrees else None


def _corners(box: list[float] | None) -> list[tuple[float, float]]:
    """Of a box in two dimensions or three."""
    half = len(box or []) // 2
    return [(float(x), float(y)) for x in box[::half] for y in box[1::half]] if box else []


def _vertices(geometry: Json | None) -> list[tuple[float, float]]:
    points = (geometry or {}).get("coordinates") or []
    if points and not isinstance(points[0], list):
        return []  # a point says nothing of the extent
    while points and isinstance(points[0][0], list):
        points = [inner for part in points for inner in part]
    return [(float(x), float(y)) for x, y, *_ in points]
