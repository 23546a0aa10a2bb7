from gpuwave._engines.select import engine_for


def engine_on(device, data, workers):
    return engine_for(data, workers)
