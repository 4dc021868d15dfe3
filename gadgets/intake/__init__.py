"""What the `prepare` gadget needs to make any writer's readouts look alike."""
