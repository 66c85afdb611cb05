from aoi_testbed.inputs.settings import gather_settings, resolve_scenario


def load_scenario(path, flags):
    return resolve_scenario(gather_settings(path, flags))
