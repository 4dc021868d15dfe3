"""The built-in gadgets. Module `coil_maps` holds class `CoilMaps`, known to chains as `coil_maps`."""
