"""One module or package for each kind of protocol, whose `KIND` is a subclass of `Protocol`.

The module's name is the `kind` of a protocol file. Names that start with "_" are not kinds.
"""
