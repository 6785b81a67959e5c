"""Finds a saved detector's files in a folder or on the Hub."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from torch import Tensor

from hf_watermark.saved import storage
from hf_watermark.saved.hub_errors import refusal


@dataclass(frozen=True)
class Saved:
    """A detector whose settings have been read. Its other files wait, so that a wrong key is refused first."""

    settings: storage.Settings
    manifest: storage.Manifest
    folder: Path
    download: Callable[[str], Path] | None

    def read_parts(self, *, bare: bool) -> tuple[Any, Tensor | None]:
        """Return the tokenizer and the calibration."""
        if self.download is not None:
            for name in self.manifest.files:
                self.download(name)
        return storage.read_parts(self.folder, self.manifest, bare=bare)


def find(
    name_or_folder: str | os.PathLike[str], subfolder: str | None, revision: str | None, access: dict[str, Any]
) -> Saved:
    """`access` holds the Hub client's `token`, `cache_dir` and `local_files_only`."""
    name, subfolder = os.fspath(name_or_folder), "/".join(PurePosixPath((subfolder or "").strip("/")).parts) or None
    if Path(name).is_dir():
        path = Path(name, subfolder or "", storage.SETTINGS_FILE)
        if not path.is_file():
            raise FileNotFoundError(f"{path.parent} holds no saved detector: {path.name} is missing.")
        return Saved(*storage.read_settings(path), path.parent, None)
    download = partial(_download, name, subfolder, access)
    path = download(storage.SETTINGS_FILE, revision=revision)
    # The snapshot's folder is named after its commit. All files must come from that one.
    commit = path.parents[len(Path(subfolder or "").parts)].name
    return Saved(*storage.read_settings(path), path.parent, partial(download, revision=commit))


def _download(name: str, subfolder: str | None, access: dict[str, Any], file: str, revision: str | None) -> Path:
    from huggingface_hub import errors, hf_hub_download

    try:
        return Path(hf_hub_download(name, file, subfolder=subfolder, revision=revision, **access))
    except errors.GatedRepoError:
        cause = "it is gated, and your token has not been granted access"
    except (errors.HFValidationError, errors.RepositoryNotFoundError):
        cause = "it is neither a folder nor a Hub repository that your token may read"
    except errors.RevisionNotFoundError:
        cause = f"it has no revision {revision!r}"
    except errors.EntryNotFoundError as error:
        cause = refusal(error) or f"{file} is not in the cache, and the Hub was not reached"
        cause = cause if isinstance(error, FileNotFoundError) else f"it has no {file}"
    except errors.HfHubHTTPError as error:
        cause = refusal(error) or str(error)
    except Exception as error:
        if (cause := refusal(error) or "") == "":
            raise
    raise FileNotFoundError(f"Cannot load the detector {name!r}: {cause}.")
