"""Read pandapower networks. pandapower itself turns their lines, transformers and switches into branches."""

from gridconsensus.readers.pandapower.json_file import from_json_file
from gridconsensus.readers.pandapower.network import from_network

__all__ = ["from_json_file", "from_network"]
