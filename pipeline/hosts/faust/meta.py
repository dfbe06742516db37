"""The meta topic, where the client id "" stands for the last worker to start."""

from stopwise.pipeline.hosts.distributed.meta import Meta


class AppMeta(Meta):
    host = "faust"

    def _workers(self, group: str) -> set[str]:
        """Faust's group does not show who has which monitors, so every worker follows the newest."""
        return {""}

    def _worker_name(self) -> str:
        return ""
