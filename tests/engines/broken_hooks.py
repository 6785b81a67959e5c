"""Changes an engine in this process, as a new release might."""

import pkgutil
from importlib import metadata


def break_hook(patch, name, how):
    """Remove the hook `module:name`, or give it other parameters."""
    module, _, path = name.partition(":")
    *owners, attribute = path.split(".")
    owner = pkgutil.resolve_name(f"{module}:{'.'.join(owners)}")
    if how == "removed":
        for holder in getattr(owner, "__mro__", [owner]):
            if attribute in vars(holder):
                patch.delattr(holder, attribute)
    else:
        patch.setattr(owner, attribute, lambda renamed, and_new: None)


def pretend_version(patch, engine, version):
    real = metadata.version
    patch.setattr(metadata, "version", lambda name: version if name == engine else real(name))
