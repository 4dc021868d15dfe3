"""The built-in gadgets. Module `coil_maps` holds class `CoilMaps`; chains call it `coil_maps`."""
