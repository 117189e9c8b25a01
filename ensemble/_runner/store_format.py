"""The layout of a store on disk: making, recognising and mending one. See docs/large-sweeps.md."""

import contextlib
import json
import os
import shutil
import uuid
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.buffer import cpu
from zarr.codecs import Crc32cCodec
from zarr.storage import LocalStore

from ensemble._core.errors import InputError
from ensemble._core.hints import CALL, keyword, phrase
from ensemble._runner.blocks import Job, Layout
from ensemble._runner.claim import LOCK, Claim, sync
from ensemble._runner.fingerprint import differences, fingerprint
from ensemble._runner.labels import coordinates
from ensemble._runner.retry import retried

FORMAT = 1
#: The chunk length along a ragged dimension, which grows as the sweep needs.
RAGGED_CHUNK = 4
#: What reading a header raises if the file is missing, damaged or another program's.
_UNREADABLE = (OSError, ValueError, KeyError, TypeError)


class Header:
    """The root's `zarr.json`. Its copy of each array's metadata is the one that readers use."""

    def __init__(self, path: Path) -> None:
        self._root = json.loads(retried((path / "zarr.json").read_bytes))
        self.attrs: dict[str, Any] = self._root["attributes"]

    @property
    def arrays(self) -> dict[str, Any]:
        """The metadata of each array, by name."""
        return self._root["consolidated_metadata"]["metadata"]

    def files(self, names: Iterable[str]) -> dict[str, bytes]:
        """The metadata files of these arrays, and then the root's."""
        documents = {f"{name}/zarr.json": self.arrays[name] for name in names}
        documents["zarr.json"] = self._root
        return {key: json.dumps(x, indent=2).encode() for key, x in documents.items()}


def is_vacant(path: Path) -> bool:
    """Whether there is nothing at `path` to lose."""
    return not os.path.lexists(path) or (path.is_dir() and not any(path.iterdir()))


def stored_backend(path: Path) -> str:
    """The name of the back end that began the store; empty if there is no store."""
    try:
        return str(Header(path).attrs["backend"])
    except _UNREADABLE:
        return ""


def checked_header(path: Path, job: Job) -> Header:
    """The store's header, if it holds this job's sweep. It changes nothing."""
    try:
        header = Header(path)
        version = header.attrs["ensemble_format"]
        stored = dict(json.loads(header.attrs["fingerprint"]))
        if version == FORMAT and "status" not in header.arrays:
            raise KeyError("status")
    except _UNREADABLE:
        raise InputError(
            f"{path} exists and is not an Ensemble store, so it was left untouched. Give "
            + keyword("store", text="store=")
            + " a new path or an empty folder."
        ) from None
    if version != FORMAT:
        raise InputError(
            f"The store {path} has format {version!r}, and this release writes format {FORMAT}. "
            "It was left untouched. Upgrade ode-ensemble to resume it."
        )
    different = differences(job, stored)
    if different:
        if "function" in job.task.settings:
            different = [x.replace("settings", "settings or function") for x in different]
        began = keyword("backend", name := str(header.attrs.get("backend")))
        raise InputError(
            f"The store {path} holds another sweep: it differs in its {' and '.join(different)}. "
            + ("" if name == job.backend.name else "It was begun with " + began + ". ")
            + "It was left untouched. Repeat the original "
            + CALL
            + ", or "
            + phrase("new_store", "give store= a new path")
            + "."
        )
    return header


def create(path: Path, job: Job, block_size: int, attrs: dict[str, Any]) -> None:
    """Make an empty store beside `path` and move it into place, unless another run is first."""
    names = [*(name for name, _ in job.task.fields), *coordinates(job.task, job.space)]
    for name in names:
        if set(name) & set("/\\") or name.startswith((".", "__")) or name == "zarr.json":
            raise InputError(f"The name {name!r} cannot be a folder in a store. Rename it.")
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    changed = path.parents[: 1 + sum(not folder.exists() for folder in path.parents)]
    try:
        draft.mkdir(parents=True)
        (draft / "A").touch()
        if (draft / "a").exists() and len({name.lower() for name in names}) < len(names):
            raise InputError(
                f"Two of the names {names} differ only in case, which this disk cannot tell "
                "apart. Rename one."
            )
        retried((draft / "A").rename, draft / LOCK)
        _write_skeleton(draft, job, block_size, attrs)
        sync([*draft.rglob("*"), draft])
        try:
            with contextlib.suppress(FileNotFoundError):
                retried(path.rmdir)
            retried(draft.rename, path)
        except OSError:
            if is_vacant(path):
                raise
        sync(changed)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write_skeleton(path: Path, job: Job, block_size: int, attrs: dict[str, Any]) -> None:
    task, space = job.task, job.space
    layout = Layout(tuple(space.dims.values()), block_size)
    own = {
        "ensemble_format": FORMAT,
        "fingerprint": json.dumps(fingerprint(job)),
        "block_size": block_size,
    }
    group = zarr.create_group(path, zarr_format=3, attributes=attrs | own)
    coords = coordinates(task, space)
    for name, (dim, labels) in coords.items():
        labels = np.asarray(labels)
        dtype = str if labels.dtype.kind == "U" else labels.dtype
        chunks = (min(len(labels), 2**20),)
        group.create_array(
            name, shape=labels.shape, dtype=dtype, chunks=chunks, dimension_names=[dim]
        )[:] = labels
    # xarray splits this list at spaces, and would take a name's words for other variables.
    beside = " ".join(x for x, (dim, _) in coords.items() if x != dim and x.split() == [x])
    for name, field in task.fields:
        described = {key: np.asarray(value).tolist() for key, value in field.attrs.items()}
        group.create_array(
            name,
            shape=(*layout.shape, *task.shape(field, 1)),
            chunks=(*layout.chunks, *task.shape(field, RAGGED_CHUNK)),
            dtype=field.dtype,
            fill_value=field.fill,
            # Results are close to incompressible, and a checksum exposes a damaged file.
            compressors=Crc32cCodec(),
            dimension_names=[*space.dims, *field.dims],
            attributes={**described, "coordinates": beside} if beside else described,
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at .* is not recognized")
        zarr.consolidate_metadata(str(path))


def mend(claim: Claim, job: Job, header: Header) -> None:
    """Write again whatever metadata of an array, or labels, are missing or damaged."""
    for name, metadata in header.arrays.items():
        try:
            own = json.loads((claim.path / name / "zarr.json").read_bytes())
            is_sound = own == metadata
        except _UNREADABLE:
            is_sound = False
        if not is_sound:
            claim.put(header.files([name]))
    for name, (_, labels) in coordinates(job.task, job.space).items():
        if name in header.arrays and not _holds(claim.path / name, labels):
            files = {"zarr.json": cpu.Buffer.from_bytes(json.dumps(header.arrays[name]).encode())}
            array = zarr.open_array(files, mode="r+").with_config({"write_empty_chunks": True})
            array[:] = np.asarray(labels)
            claim.put({f"{name}/{key}": data.to_bytes() for key, data in files.items()})


def _holds(folder: Path, labels: Any) -> bool:
    try:
        stored = np.asarray(zarr.open_array(folder, mode="r")[:])
        return bool((stored == np.asarray(labels)).all())
    except Exception:  # Each codec has its own way to refuse a damaged file.
        return False


def opened(store: Path | LocalStore, coords: Iterable[Any], **options: Any) -> xr.Dataset:
    """The store, lazily, with just these coordinates; xarray misses a name with a space."""
    dataset = xr.open_zarr(store, **options).reset_coords()
    return dataset.set_coords([name for name in coords if name in dataset.variables])
