from .files import PRESETS as PRESETS
