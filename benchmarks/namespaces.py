"""Hosts on one machine: network namespaces joined by a bridge, with no route to anywhere else.

This needs root, `ip`, `nft` and `unshare`.
"""

import json
import os
import subprocess
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

HUB_ADDRESS = "192.0.2.1"  # of a range that is reserved for documentation


@dataclass(frozen=True)
class Host:
    namespace: str
    address: str
    #: The end of its cable that is at the hub's bridge.
    port: str = ""

    def command(self, *words) -> list[str]:
        return ["ip", "netns", "exec", self.namespace, *map(str, words)]

    def run(self, *words, text=None) -> str:
        command = self.command(*words)
        return subprocess.run(
            command, input=text, stdout=subprocess.PIPE, text=True, check=True
        ).stdout

    def count(self, **rules: str) -> None:
        """Start counting the bytes that arrive and match each of these nftables rules."""
        counters = "\n".join(f"counter {name} {{}}" for name in rules)
        matches = "\n".join(f"{rule} counter name {name}" for name, rule in rules.items())
        chain = f"chain arriving {{\ntype filter hook input priority 0\n{matches}\n}}"
        self.run("nft", "-f", "-", text=f"table ip traffic {{\n{counters}\n{chain}\n}}\n")

    def counted(self) -> dict[str, int]:
        listed = json.loads(self.run("nft", "--json", "list", "counters"))["nftables"]
        return {x["counter"]["name"]: x["counter"]["bytes"] for x in listed if "counter" in x}


def hosts_of(prefix: str, count: int) -> tuple[Host, list[Host]]:
    """The hub and the other hosts of the network that is named `prefix`."""
    others = [Host(f"{prefix}-{n}", f"192.0.2.{11 + n}", f"port{n}") for n in range(count)]
    return Host(f"{prefix}-hub", HUB_ADDRESS), others


@contextmanager
def network(count: int):
    """Make a hub and `count` hosts, and yield their prefix. They are deleted at the end."""
    prefix = f"velflow-{os.getpid()}"
    hub, others = hosts_of(prefix, count)
    with ExitStack() as cleanup:
        for host in (hub, *others):
            subprocess.run(["ip", "netns", "add", host.namespace], check=True)
            cleanup.callback(subprocess.run, ["ip", "netns", "delete", host.namespace])
            _ip(host, "link set lo up")
        _ip(hub, "link add name hub0 type bridge", f"addr add {hub.address}/24 dev hub0")
        _ip(hub, "link set hub0 up")
        for host in others:
            _ip(hub, f"link add {host.port} type veth peer name eth0 netns {host.namespace}")
            _ip(hub, f"link set {host.port} master hub0 up")
            _ip(host, f"addr add {host.address}/24 dev eth0", "link set eth0 up")
        yield prefix


def cut_off(hub: Host, host: Host) -> None:
    """Unplug `host`. It runs on, and no connection is told."""
    _ip(hub, f"link set {host.port} nomaster")


def _ip(host: Host, *commands: str) -> None:
    for command in commands:
        subprocess.run(["ip", "-netns", host.namespace, *command.split()], check=True)
