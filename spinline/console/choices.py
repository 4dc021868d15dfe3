"""The protocols, chains and settings that a browser may name: never a path, never code."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gadgets.catalogue import as_typed
from gadgets.chain import Chain, chain_files, load_chain
from gadgets.runner import USER_ERRORS
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.text.settings import about, suggestion
from sequencer.loading import built_in_protocols, load_protocol


@dataclasses.dataclass(frozen=True)
class Choices:
    chain_folders: Sequence[Path]
    protocol_folders: Sequence[Path]

    def protocol_file(self, name: str) -> Path:
        files = self._protocol_files()
        if name not in files:
            raise InputError(f"There is no protocol {name[:80]!r}. {suggestion(name[:80], files)}")
        return files[name]

    def chain(self, name: str, settings: Mapping[str, object], header: Header | None) -> Chain:
        return load_chain(name, settings, header=header, folders=self.chain_folders, remote=True)

    def describe(self) -> dict[str, Any]:
        protocols = [_protocol(name, path) for name, path in self._protocol_files().items()]
        return {"protocols": protocols, "chains": sorted(chain_files(self.chain_folders))}

    def describe_chain(self, name: str, header: Header | None) -> dict[str, Any]:
        """List the settings that a browser may change, with the values that they start from."""
        chain, settings = self.chain(name, {}, header), []
        for stage in chain.stages:
            values = stage.settings()
            settings += [
                {
                    "key": f"{stage.name}.{field.name}",
                    "value": as_typed(values[field.name]),
                    "meaning": about(field).meaning,
                    "unit": about(field).unit,
                }
                for field in dataclasses.fields(stage.gadget)  # type: ignore[arg-type]
                if not about(field).load
            ]
        return {"description": chain.description, "settings": settings}

    def _protocol_files(self) -> dict[str, Path]:
        own = (path for folder in self.protocol_folders for path in sorted(folder.iterdir()))
        return built_in_protocols() | {p.stem: p for p in own if p.suffix.lower() == ".toml"}


def _protocol(name: str, path: Path) -> dict[str, object]:
    try:
        protocol = load_protocol(path)
    except USER_ERRORS as error:
        return {"name": name, "description": str(error)}
    shown = {key: getattr(protocol, key) for key in ("description", "acceleration", "seed")}
    return {"name": name, "chain": protocol.chain or protocol.kind, **shown}
