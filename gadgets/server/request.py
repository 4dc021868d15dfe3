"""What a client asks for, gathered from its config message and its JSON parameters."""

import json
from dataclasses import dataclass, field, fields
from typing import Literal

from gadgets.chain import default_chain, setting_name
from mrdio.errors import InputError
from mrdio.header import Header
from mrdio.messages import Config, ConfigText, Text
from mrdio.text.settings import fill

# What stock clients send when their user has chosen nothing.
_DEFAULT_NAMES = ("", "default", "default.xml", "invertcontrast", "openrecon")


@dataclass(frozen=True)
class Wishes:
    """What a client wants sent back, beyond final images, warnings and errors."""

    pixels: Literal["integer", "float"] = "integer"
    previews: bool = False
    progress: bool = False
    report: bool = False  # The header that leaves the chain, and the report.


@dataclass
class Request:
    name: str = ""
    plan: str = ""
    settings: dict[str, object] = field(default_factory=dict)
    wishes: Wishes = field(default_factory=Wishes)
    warnings: list[str] = field(default_factory=list)

    def chain(self, header: Header) -> str:
        # OpenRecon may put the operator's choice in the header.
        names = (self.name.strip(), header.user_text("config") or "")
        return next((n for n in names if n.lower() not in _DEFAULT_NAMES), default_chain(header))

    def take(self, message: Config | ConfigText | Text) -> None:
        """Lay a message over what came before it. A text that is not JSON is a remark."""
        if isinstance(message, Config):
            self.name = message.name
        elif holds_parameters(message):
            self._take_parameters(message.text)
        elif isinstance(message, ConfigText) and message.text.lstrip().startswith("<"):
            self.warnings.append(
                "The XML configuration is for another server, so the header chose the chain."
            )
        elif isinstance(message, ConfigText):
            self.name = message.text

    def _take_parameters(self, text: str) -> None:
        try:
            parameters = dict(json.loads(text).get("parameters") or {})
        except (ValueError, TypeError, RecursionError) as error:
            raise InputError(
                f"The parameters are not usable JSON ({error}). "
                'Send {"parameters": {"config": "CHAIN", "GADGET.KEY": VALUE}}.'
            ) from error
        self.name = str(parameters.get("customconfig") or parameters.get("config") or self.name)
        self.plan = str(parameters.get("plan") or self.plan).strip()
        # Other names without a dot are the scanner's own.
        self.settings |= {
            key: value for key, value in parameters.items() if "." in setting_name(key)
        }
        wished = {f.name: parameters[f.name] for f in fields(Wishes) if f.name in parameters}
        self.wishes = fill(Wishes, vars(self.wishes) | wished, owner="parameters", folder=None)


def holds_parameters(message: ConfigText | Text) -> bool:
    return message.text.lstrip().startswith("{")
