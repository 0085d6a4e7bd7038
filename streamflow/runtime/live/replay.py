from streamflow.runtime.replay.supervisor import Replay

__all__ = ["Replay"]
