"""The feeder that `bcdse demo` estimates."""

from bcdse_opt.demo.feeder import demo_network

__all__ = ["demo_network"]
