name: directed_cycle
