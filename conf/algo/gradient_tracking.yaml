name: gradient_tracking
