from .values import *  # noqa: F403
