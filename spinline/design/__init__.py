"""Design studies: how little can be acquired, by Monte-Carlo trials through the real chain."""
